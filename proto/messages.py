"""Every message of the TCP mesh. docs/protocol.md says who sends which, and when."""

from typing import Annotated, NamedTuple, Self

from msgspec import Meta, Struct

from cdcnet.base import errors
from cdcnet.base.limits import MAX_PARTS
from cdcnet.specs.dataset import (
    Contents,
    Manifest,
    Membership,
    StoredFile,
    TrashEntry,
    TrashReason,
    Version,
)
from cdcnet.specs.design import DesignSpec, DesignTables
from cdcnet.specs.fields import Folder, Hash, JobId, Name, Node, Size
from cdcnet.specs.profile import DataProfile
from cdcnet.specs.records import (
    Extent,
    FormatSpec,
    JobSpec,
    LongRecords,
    OutputRange,
    Quantile,
    SortedRange,
    Splitter,
)
from cdcnet.specs.report import (
    Dataset,
    JobStatus,
    NodeStatus,
    Progress,
    Repair,
    Report,
    Stage,
    Trashed,
)
from cdcnet.specs.settings import Network, Schedule, Settings

Attempt = Folder  # the job's id and a number
NO_BODY = memoryview(b"")


def staged_part_name(attempt: str, number: int) -> str:
    return f"{attempt}-{number}"


class Record(Struct, frozen=True, forbid_unknown_fields=True):
    """A part of a message."""


class Message(Record, frozen=True, tag=True):
    pass


class Urgent(Message, frozen=True):
    """It overtakes what waits to be sent on its link."""


class Bulk(Message, frozen=True, kw_only=True):
    """Its body travels beside the header, and is never copied into it."""

    body: memoryview = NO_BODY


# On any link.


class Hello(Message, frozen=True):
    node: int
    hosts: str
    timeout_s: Annotated[float, Meta(ge=0.1, le=86400)]
    run: str  # new with each start of the process


class Heartbeat(Message, frozen=True):
    pass


class Abandon(Message, frozen=True):
    call: int


class Done(Message, frozen=True):
    pass


class Failure(Message, frozen=True):
    kind: str
    text: str
    number: int = 0

    @classmethod
    def of(cls, error: errors.CdcError) -> Self:
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        return cls(kind.__name__, str(error), getattr(error, "offset", getattr(error, "node", 0)))

    def error(self) -> errors.CdcError:
        kind = getattr(errors, self.kind, None)
        if not (isinstance(kind, type) and issubclass(kind, errors.CdcError)):
            return errors.JobError(self.text)
        if kind in (errors.BadRecordError, errors.NodeLostError):
            return kind(self.text, self.number)
        return kind(self.text)


class GetStatus(Message, frozen=True):
    pass


class Status(Message, frozen=True):
    nodes: list[NodeStatus]
    links: list[Node] = []  # a worker's own
    refused: list[Node] = []  # by the master, which thus knows best why they are down


# From a client to the master.


class Files(Record, frozen=True, tag=True):
    extents: list[Extent]
    fingerprint: str

    @property
    def size(self) -> int:
        return sum(extent.length for extent in self.extents)


class Generated(Record, frozen=True, tag=True):
    size: Size
    seed: Size


class Stored(Record, frozen=True, tag=True):
    name: Name
    folder: Folder  # of the version that the client saw


class ToFiles(Record, frozen=True, tag=True):
    folder: str  # for staging
    keeps_parts: bool = False  # as files of their own; else only the first is not copied
    lead_bytes: Size = 0  # left free before each part, so that a header costs no copy
    parts: Annotated[int, Meta(ge=1, le=MAX_PARTS)] | None = None  # or else one for each worker


class ToDataset(Record, frozen=True, tag=True):
    name: Name
    copies: int | None
    replaces: Folder | None = None  # The job read this version of the name, so no other may go.


class Submit(Message, frozen=True):
    description: str
    job: JobSpec
    source: Files | Generated | Stored
    output: ToFiles | ToDataset | None
    settings: Settings


class Finished(Message, frozen=True):
    report: Report


class Put(Message, frozen=True):
    name: Name
    format: FormatSpec
    source: Files
    settings: Settings
    replaces: Folder | None = None  # The client read this version of the name, so no other may go.
    is_repair: bool = False  # These are that version's records, to be placed anew.


class DatasetStored(Message, frozen=True):
    dataset: Dataset
    replicas: Size
    notes: list[str]


class Datasets(Message, frozen=True):
    datasets: list[Dataset]
    notes: list[str] = []


class ListDatasets(Message, frozen=True):
    pass


class Lookup(Message, frozen=True):
    name: Name


class Found(Message, frozen=True):
    contents: Contents
    files: list[StoredFile]  # with the nodes that have them now
    is_on_workers: bool  # so a job can read it where it lies
    notes: list[str]


class Remove(Message, frozen=True):
    name: Name


class Removed(Message, frozen=True):
    notes: list[str]


class ListTrash(Message, frozen=True):
    pass


class TrashListing(Message, frozen=True):
    versions: list[Trashed]
    notes: list[str]


class Restore(Message, frozen=True):
    name: Name
    version: Folder | None


class RepairDataset(Message, frozen=True):
    name: Name


class Repaired(Message, frozen=True):
    repair: Repair
    needs_placing: bool  # its files do not suit these hosts, and only a client can cut new ones


class Probe(Message, frozen=True):
    pass


class ProbeResult(Message, frozen=True):
    network: Network
    goodput: float  # bytes per second of one link
    map_rate: float  # bytes per second of one worker
    hub_goodput: float | None = None  # of the master's link, where that may help


class ListJobs(Message, frozen=True):
    pass


class Jobs(Message, frozen=True):
    jobs: list[JobStatus]


class Cancel(Message, frozen=True):
    job: str


# From the master to a client, during its job.


class Announce(Message, frozen=True):
    progress: Progress


class Cut(Message, frozen=True):
    weights: list[int]


class Cuts(Message, frozen=True):
    cuts: list[Size]
    long_records: LongRecords


class Upload(Message, frozen=True):
    folder: Folder
    cuts: list[Size]
    targets: list[Node]


class Hashes(Message, frozen=True):
    hashes: list[Hash]


class Uploaded(Message, frozen=True):
    hashes: list[Hash]
    sizes: list[Size]  # not those of the cuts, where a format has to write each file anew


class Piece(NamedTuple):
    """Of a worker's file. It reads as a part of its own, and goes into one of the output's."""

    part: Size
    size: Size


class Collect(Message, frozen=True):
    attempt: Attempt
    parts: list[StoredFile]
    in_staging: list[bool]
    pieces: list[list[Piece]]  # by worker


# From the master to a worker.


class OpenJob(Message, frozen=True):
    job: JobId


class Opened(Message, frozen=True):
    memory_bytes: Size
    threads: Size
    mtu: Size
    loopback: bool
    zstd: str  # the same for workers that compress alike
    disk: str  # the same for workers whose data folders share a file system
    disk_free_bytes: Size
    trash_bytes: Size


class CheckHealth(Message, frozen=True):
    peers: list[Node]
    probe: bool  # wait for a sign of life from each, where else an open link would do


class Health(Message, frozen=True):
    disk_trouble: str
    reached: list[Node]


class CloseJob(Message, frozen=True):
    job: JobId


class CheckShared(Message, frozen=True):
    source: Files


class Answer(Message, frozen=True):
    yes: bool


class Generate(Message, frozen=True):
    folder: Folder
    format: str
    seed: Size
    files: list[tuple[Size, Size, Size]]  # number, start, end


class Pull(Message, frozen=True):
    """Copy files from the holders that each names."""

    source: Folder
    target: Folder
    files: list[StoredFile]


class Seal(Message, frozen=True):
    source: Folder
    target: Folder
    dataset: Name


class Measure(Message, frozen=True):
    """Send to a worker for a moment; with no target, map for a moment."""

    target: Node | None
    seconds: Annotated[float, Meta(gt=0, le=5)]


class Rate(Message, frozen=True):
    bytes_per_s: float


class ProfileJob(Message, frozen=True):
    """Try a job on a sample of some of its files."""

    job: JobSpec
    source: list[Extent] | Folder
    cuts: list[Size]
    files: list[Size]


class JobProfiled(Message, frozen=True):
    data: DataProfile


class Multicast(Record, frozen=True):
    key: bytes
    mtu: Size
    ttl: int
    max_rate: Size | None


class RunAttempt(Message, frozen=True):
    attempt: Attempt
    job: JobSpec
    design: DesignSpec
    tables: DesignTables | None  # where building it from those parameters would not do
    nodes: list[Node]
    zones: tuple[Size, ...] | None  # the master's, and then those of the nodes
    cuts: bytes
    source: list[Extent] | Folder
    rounds: list[Size]
    window: Size
    coding: bool
    compress: bool
    transport: str
    schedule: Schedule
    multicast: Multicast | None
    keep_output: bool
    staging: ToFiles | None
    most_threads: Size


class GetAttemptStats(Urgent, frozen=True):
    attempt: Attempt


class Flow(NamedTuple):
    receiver: Size  # a worker of the design; one past the last for a hub or multicast
    planned_bytes: Size  # in the rounds that are mapped
    moved_bytes: Size
    busy_ms: Size


class AttemptStats(Urgent, frozen=True):
    """A worker's attempt so far."""

    mapped: float = 0.0  # the fraction of its rounds
    computing_s: float = 0.0
    planned_bytes: Size = 0  # for its own link, in those rounds
    flows: list[Flow] = []


class Count(NamedTuple):
    records: Size
    checksum: Hash
    size: Size


class Outcome(Message, frozen=True):
    digests: bytes
    mapped: Count
    reduced: Count
    ordered: bool
    first_key: bytes | None
    last_key: bytes | None
    part: StoredFile
    in_staging: bool
    payload_bytes: Size
    plain_bytes: Size
    received_bytes: Size  # of IVs, once they are expanded
    wire_bytes: Size
    cross_zone_bytes: Size
    repairs: Size
    spilled_bytes: Size
    seconds: dict[Stage, float]
    notes: list[str]
    pieces: list[Piece] = []
    duplicates: Size = 0
    printed: list[str] = []


# From the master to any node, itself included, about its data folder.


class GetClaim(Message, frozen=True):
    pass


class Claim(Message, frozen=True):
    path: str
    membership: Membership
    ties: list[str]  # cluster ids and masters' runs; none if it keeps nothing
    has_datasets: bool
    may_adopt: bool  # Its daemon was started with --adopt.


class Admit(Message, frozen=True):
    membership: Membership
    changes_cluster: bool


class Refuse(Message, frozen=True):
    why: str


class GetStoreState(Message, frozen=True):
    reread: bool  # compare the manifests on disk with those in memory


class StoreState(Message, frozen=True):
    versions: dict[Name, Version]
    unsaved: list[Name]  # those are in memory only
    damaged: list[str]  # names with no readable manifest
    folders: dict[Folder, str]  # of replicas, with the name that each was sealed under
    trash: dict[Folder, TrashEntry]


class GetManifest(Message, frozen=True):
    name: Name


class SaveManifest(Message, frozen=True):
    manifest: Manifest


class Discard(Message, frozen=True):
    """Move folders to the trash."""

    folders: dict[Folder, tuple[TrashReason, str]]  # with a sentence for the log


class Purge(Message, frozen=True):
    """Delete folders now, from the trash too."""

    folders: dict[Folder, str]  # with a sentence for the log


class MakeRoom(Message, frozen=True):
    free_bytes: Size


class GetTrash(Message, frozen=True):
    pass


class TrashEntries(Message, frozen=True):
    entries: dict[Folder, TrashEntry]


class GetLastManifest(Message, frozen=True):
    folder: Folder


class LastManifest(Message, frozen=True):
    manifest: Manifest | None


class Inventory(Message, frozen=True):
    folders: list[Folder]
    scrub: bool
    in_trash: bool


class Present(Message, frozen=True):
    folders: list[list[StoredFile]]  # their hashes are 0 unless they were scrubbed


# From a worker to the master, during an attempt.


class Sampled(Message, frozen=True):
    attempt: Attempt
    points: list[Quantile]
    counts: list[tuple[Size, Size]] = []  # files and their records, if the job numbers those


class Splitters(Message, frozen=True):
    splitters: list[Splitter]
    first_records: list[Size] = []  # by file


class Sorted(Message, frozen=True):
    attempt: Attempt
    worker: Size
    sorted_range: SortedRange


class OutputRangeAssigned(Message, frozen=True):
    place: OutputRange


class Barrier(Message, frozen=True):
    attempt: Attempt
    finished: Stage
    next: Stage | None


class TakeTurn(Message, frozen=True):
    attempt: Attempt


class EndTurn(Message, frozen=True):
    attempt: Attempt


class Forward(Bulk, frozen=True):
    """A bundle, for the master to copy to its messages' receivers."""

    attempt: Attempt
    round: Size


class Advanced(Message, frozen=True):
    attempt: Attempt
    node: Node
    rounds: Size


# To a worker, from another or from a client.


class Bundle(Bulk, frozen=True):
    attempt: Attempt
    round: Size


class Ping(Bulk, frozen=True):
    pass


class Write(Bulk, frozen=True):
    folder: Folder
    number: Size
    offset: Size


class Read(Message, frozen=True):
    folder: Folder
    number: Size
    offset: Size
    length: Annotated[int, Meta(ge=0, le=1 << 24)]


class Chunk(Bulk, frozen=True):
    pass
