"""What the master keeps of a job, and the form of that on disk."""

import msgpack
import msgspec
import xxhash

from cdcnet.base.errors import JobError
from cdcnet.proto import messages
from cdcnet.proto.manifest import STORE_VERSION
from cdcnet.proto.object_messages import CompleteUploads
from cdcnet.specs.dataset import Contents, Version
from cdcnet.specs.fields import Folder, JobId, Size
from cdcnet.specs.objects import Upload
from cdcnet.specs.report import JobState


class Commit(msgspec.Struct, frozen=True):
    """It is saved just before a job commits, so that a later master can tell whether it did."""

    result: messages.Result
    # It has one of these: the version that a dataset is to get, or the order that makes a file
    # or an object appear.
    version: Version = {}
    install: messages.InstallOutput | CompleteUploads | None = None


class JobRecord(msgspec.Struct, frozen=True, omit_defaults=True):
    job: JobId
    number: Size  # Jobs are numbered in the order in which they came.
    description: str
    submitted_at: float  # It is in seconds of the wall clock.
    findings: messages.Findings = messages.Findings()
    is_detached: bool = False
    # These are dropped when it ends.
    order: messages.Enqueue | None = None
    target: str = ""  # It writes this path, or cdc:NAME.
    # It may replace these versions: the one at its submission, and those of the jobs before it.
    replaceable: tuple[Folder | None, ...] = ()
    input: Contents | None = None  # It reads this version of a dataset, or this upload.
    uploads: tuple[Upload, ...] = ()  # These may be pending in S3.
    restarts: Size = 0
    is_cancelled: bool = False
    commit: Commit | None = None
    # These are set when it ends.
    state: JobState = "queued"
    seconds: float = 0.0
    result: messages.Result | None = None


def encode_record(record: JobRecord) -> bytes:
    """It is msgpack and not JSON, as a path need not be valid Unicode."""
    plain = msgspec.to_builtins(record, builtin_types=(bytes,))
    body = msgpack.packb(plain, unicode_errors="surrogateescape")
    return bytes(msgpack.packb([STORE_VERSION, xxhash.xxh3_64_intdigest(body), body]))


def decode_record(data: bytes) -> JobRecord:
    try:
        version, digest, body = msgpack.unpackb(data, max_ext_len=0)
        if version != STORE_VERSION or digest != xxhash.xxh3_64_intdigest(body):
            raise ValueError("its version or its checksum is wrong")
        plain = msgpack.unpackb(body, max_ext_len=0, unicode_errors="surrogateescape")
        return msgspec.convert(plain, JobRecord, builtin_types=(bytes,))
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise JobError(f"it is damaged: {error}") from None
