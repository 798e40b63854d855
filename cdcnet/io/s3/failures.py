"""Which failures of a request may pass, and what the others mean to the user.

No text of the store's or of boto3's is repeated, as either may quote a credential.
"""

import ssl
from typing import Any

from botocore import exceptions
from urllib3.exceptions import HTTPError

from cdcnet.base.errors import CdcError, JobError, StoreRefusalError

# A request raises these. A header with a line end in it, as from a bad key, is a ValueError.
ERRORS = (
    exceptions.ClientError,
    exceptions.BotoCoreError,
    HTTPError,
    ssl.SSLError,
    ConnectionError,
    ValueError,
)
_CUT = (
    exceptions.ConnectionError,
    exceptions.ConnectionClosedError,
    exceptions.ReadTimeoutError,
    exceptions.ResponseStreamingError,
    exceptions.IncompleteReadError,
    exceptions.FlexibleChecksumError,
    exceptions.CredentialRetrievalError,
    HTTPError,
    ssl.SSLError,
    ConnectionError,
)
_PASSING_CODES = ("SlowDown", "RequestTimeout", "BadDigest", "IncompleteBody", "OperationAborted")
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_WRONG_REGION = (
    "PermanentRedirect",
    "AuthorizationHeaderMalformed",
    "IllegalLocationConstraintException",
    "301",
)
_BAD_CREDENTIALS = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken")
_REFUSED_CHECKSUM = (
    "SignatureDoesNotMatch",
    "InvalidArgument",
    "NotImplemented",
    "XAmzContentSHA256Mismatch",
    "MissingContentLength",
)
_CREDENTIALS = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"


def code_of(error: Exception) -> str:
    """The answer to a HEAD has no body, so its code is the status."""
    if isinstance(error, exceptions.ClientError):
        return str(error.response.get("Error", {}).get("Code", ""))[:60]
    return type(error).__name__


def _metadata(error: Exception) -> dict[str, Any]:
    is_answer = isinstance(error, exceptions.ClientError)
    return dict(error.response.get("ResponseMetadata", {})) if is_answer else {}  # type: ignore[attr-defined]


def _is_untrusted(error: Exception) -> bool:
    return isinstance(error, exceptions.SSLError) and "CERTIFICATE_VERIFY_FAILED" in str(error)


def may_pass(error: Exception) -> bool:
    return (
        (isinstance(error, _CUT) and not _is_untrusted(error))
        or code_of(error) in _PASSING_CODES
        or _metadata(error).get("HTTPStatusCode") in _PASSING_STATUSES
    )


def given_up(error: Exception, doing: str, attempts: int) -> JobError:
    return JobError(
        f"cannot {doing}: {attempts} tries failed, the last with {code_of(error)}",
        "check the store, the network and AWS_ENDPOINT_URL, or raise AWS_MAX_ATTEMPTS",
    )


def refusal(error: Exception, doing: str, lacks_credentials: bool) -> CdcError:
    if lacks_credentials and _metadata(error).get("HTTPStatusCode") in (401, 403):
        error = exceptions.NoCredentialsError()
    return StoreRefusalError(f"cannot {doing}: {_cause_and_remedy(error)}")


def _cause_and_remedy(error: Exception) -> str:
    code, metadata = code_of(error), _metadata(error)
    if code == "NoSuchBucket":
        return "there is no such bucket; check its name and AWS_ENDPOINT_URL, or create it"
    if code == "InvalidObjectState":
        return "it is archived; restore it first, as with `aws s3api restore-object`"
    if code in _WRONG_REGION:
        region = metadata.get("HTTPHeaders", {}).get("x-amz-bucket-region")
        wanted = f"{region:.40}" if region else "the bucket's"
        return f"the bucket is in another region; set AWS_DEFAULT_REGION to {wanted}"
    if code.startswith("KMS.") or (metadata and "kms:" in str(error)):
        return "it is encrypted by KMS; allow kms:GenerateDataKey and kms:Decrypt on that key"
    # An upload gets parts only once the store has taken these very credentials for its start.
    if code in _REFUSED_CHECKSUM and getattr(error, "operation_name", "") == "UploadPart":
        return (
            f"the store refuses boto3's checksums ({code}), as Google's does; set "
            "AWS_REQUEST_CHECKSUM_CALCULATION=when_required"
        )
    if code in _BAD_CREDENTIALS:
        return f"the store refuses the credentials ({code}); renew them, and {_CREDENTIALS}"
    if code == "RequestTimeTooSkewed":
        return "this host's clock differs from the store's; set it right"
    if code == "NoSuchUpload":
        return "its upload was aborted meanwhile, as by a lifecycle rule; run the job again"
    if metadata.get("HTTPStatusCode") == 403:
        return "access is denied; check the credentials, and what their policy allows there"
    if metadata:
        return f"the store answered {code}; check the name, and the store's log"
    if _is_untrusted(error):
        return "the store's certificate is not trusted; name its authority in AWS_CA_BUNDLE"
    if isinstance(error, exceptions.ProfileNotFound):
        return "there is no such profile; check AWS_PROFILE and ~/.aws/config"
    if isinstance(error, exceptions.NoCredentialsError | exceptions.PartialCredentialsError):
        return f"no credentials were found; {_CREDENTIALS}"
    return f"the S3 settings are unusable ({code}); check the AWS_ variables and ~/.aws/config"
