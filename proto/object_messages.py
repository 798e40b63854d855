"""The messages by which workers read and write S3. None has a credential in it."""

from cdcnet.proto.messages import Message, Record
from cdcnet.specs.fields import Folder, JobId, Node, Size
from cdcnet.specs.job import Packed
from cdcnet.specs.objects import KeyEvidence, ListedObject, OutputObject, SplitGroup, Upload
from cdcnet.specs.options import ReadOptions
from cdcnet.specs.records import FormatSpec
from cdcnet.specs.worker_files import Home

# From a client to a worker, before the job is submitted.


class CheckObjects(Message, frozen=True, tag="check_objects"):
    """It fails unless the worker shares these, and its store is the one that the client sees."""

    urls: list[str]
    sample: ListedObject | None = None  # The worker must find this very version.
    upload: Upload | None = None  # The worker must be able to add to this.


class FetchSplits(Message, frozen=True, tag="fetch_splits"):
    """The worker keeps its copy for as long as this link, or a job that has opened it."""

    group: SplitGroup
    keys: ReadOptions | None  # It also weighs the keys that these name.


class Inspection(Record, frozen=True):
    format: FormatSpec
    has_records: bool
    padding: Size
    compressions: list[str]
    notes: list[str]
    evidence: list[KeyEvidence]


class SplitsFetched(Message, frozen=True, tag="splits_fetched"):
    lengths: list[Size]  # Each split has so many bytes of records.
    inspection: Inspection | None  # There is none if no record starts in any of the splits.


class LocateRecord(Message, frozen=True, tag="locate_record"):
    key: JobId
    offset: Size
    complaint: str


class RecordLocated(Message, frozen=True, tag="record_located"):
    error: str  # It has the object and the line before the complaint.


class ReleaseSplits(Message, frozen=True, tag="release_splits"):
    key: JobId
    awaits_job: bool  # The copy stays for a while, as a detached job is about to open it.


# From the master to a worker.


class RecheckSource(Message, frozen=True, tag="recheck_source"):
    source: Packed


class StartUploads(Message, frozen=True, tag="start_uploads"):
    """The worker aborts them when it leaves the job, unless PrepareCommit has come."""

    job: JobId
    uploads: list[Upload]


class UploadsStarted(Message, frozen=True, tag="uploads_started"):
    uploads: list[Upload]


class UploadParts(Message, frozen=True, tag="upload_parts"):
    """Send those parts of the objects whose bytes are mostly in files that fall to this worker."""

    job: JobId
    sink: Packed
    format: FormatSpec
    objects: list[OutputObject]
    folder: Folder
    homes: list[Home]  # Each file of the folder has one.
    uploaders: list[Node]  # Each file falls to one of these.


class PartsUploaded(Message, frozen=True, tag="parts_uploaded"):
    counts: list[Size]  # Each object has so many parts in all, or 0 if the worker cannot know.
    etags: list[list[tuple[Size, str]]]  # Each object has the worker's parts, with their numbers.
    sent_bytes: Size


class PrepareCommit(Message, frozen=True, tag="prepare_commit"):
    """Check that the output may still be replaced, and leave its uploads to the master."""

    job: JobId
    sink: Packed


class CommitPrepared(Message, frozen=True, tag="commit_prepared"):
    earlier: list[str]  # These objects of an earlier output are to be replaced.


class CompleteUploads(Message, frozen=True, tag="complete_uploads"):
    """Make the output appear, or go on with that."""

    sink: Packed
    uploads: list[Upload]
    earlier: list[str]
    format_name: str


class AbortUploads(Message, frozen=True, tag="abort_uploads"):
    uploads: list[Upload]
