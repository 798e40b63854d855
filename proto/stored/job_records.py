"""What the master keeps of a job, and the form of that on disk."""

import msgpack
import msgspec
import xxhash

from cdcnet.base.errors import JobError
from cdcnet.model import requests
from cdcnet.model.dataset import Contents, Version
from cdcnet.model.fields import JobId, Size
from cdcnet.model.report import JobState
from cdcnet.proto.stored import store_3
from cdcnet.proto.stored.manifest import STORE_VERSION


class Commit(msgspec.Struct, frozen=True):
    """It is saved just before a job commits, so that a later master can tell whether it did."""

    result: requests.Result
    version: Version = {}  # A dataset is to get this one.


class JobRecord(msgspec.Struct, frozen=True, omit_defaults=True):
    job: JobId
    number: Size  # Jobs are numbered in the order in which they came.
    description: str
    submitted_at: float  # It is in seconds of the wall clock.
    findings: requests.Findings = requests.Findings()
    is_detached: bool = False
    target: str = ""  # It writes this path or URL, or cdc:NAME.
    made: tuple[str | None, ...] = ()  # It has left that in these states, or was about to.
    # These are dropped when it ends.
    order: requests.Order | None = None
    replaceable: tuple[str | None, ...] = ()  # The target was in this state when the job came.
    inputs: tuple[Contents, ...] = ()  # It reads these versions of datasets, or this upload.
    token: bytes | None = None  # The committer is to commit this, or abort it.
    restarts: Size = 0
    is_cancelled: bool = False
    commit: Commit | None = None
    # These are set when it ends.
    state: JobState = "queued"
    seconds: float = 0.0
    result: requests.Result | None = None


def encode_record(record: JobRecord) -> bytes:
    """It is msgpack and not JSON, as a path need not be valid Unicode."""
    plain = msgspec.to_builtins(record, builtin_types=(bytes,))
    body = msgpack.packb(plain, unicode_errors="surrogateescape")
    return bytes(msgpack.packb([STORE_VERSION, xxhash.xxh3_64_intdigest(body), body]))


def decode_record(data: bytes) -> JobRecord:
    try:
        version, digest, body = msgpack.unpackb(data, max_ext_len=0)
        if version not in (3, STORE_VERSION) or digest != xxhash.xxh3_64_intdigest(body):
            raise ValueError("its version or its checksum is wrong")
        plain = msgpack.unpackb(body, max_ext_len=0, unicode_errors="surrogateescape")
        if version == 3:
            store_3.migrate_job(plain)
        return msgspec.convert(plain, JobRecord, builtin_types=(bytes,))
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        msgpack.UnpackException,
    ) as error:
        raise JobError(f"it is damaged: {error}") from None
