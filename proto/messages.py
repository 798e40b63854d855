"""The values that calls take and return. services.py has the calls. None of these is stored."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from cdcnet.model.dataset import Contents, Membership, StoredFile, TrashEntry, Version
from cdcnet.model.design import DesignSpec, DesignTables
from cdcnet.model.fields import Folder, Hash, JobId, Name, Node, Size, Strict
from cdcnet.model.job import Job, Packed
from cdcnet.model.reading import Fingerprint
from cdcnet.model.records import (
    FormatSpec,
    LongRecords,
    OutputFile,
    Quantile,
    Splitter,
    WrittenPart,
)
from cdcnet.model.report import Stage
from cdcnet.model.requests import Findings, Result, Tagged
from cdcnet.model.splits import Home

Attempt = Folder  # the job's id and a number
NO_BODY = memoryview(b"")
ReadCompression = Literal["none", "as_stored", "if_it_pays", "raw"]


class Hello(Strict, frozen=True):
    node: int
    hosts: str
    timeout_s: Annotated[float, Meta(ge=0.1, le=86400)]
    run: str  # new with each start of the process


class Chunk(NamedTuple):
    is_compressed: bool
    body: memoryview


# Between a client and the master.


class Found(Strict, frozen=True):
    """A dataset, or one part of it."""

    contents: Contents  # It has just those files.
    files: list[StoredFile]  # Each has its number, and the nodes that have it now.
    is_on_workers: bool  # so a job can read it where it lies
    notes: list[str]
    nearby: list[Node]  # These nodes are on the client's host.


class Numbering(Strict, frozen=True):
    """What a program needs to read a dataset's records by number. Every rank gets it."""

    folder: Folder
    format: FormatSpec
    size: Size
    # Under zlib, little-endian int64: every file's records, then its first holder, and so on.
    table: bytes
    copies: Size  # A file has so many holders, of which some may be -1.
    fingerprint: Fingerprint
    may_compress: bool
    nearby: list[Node]


class Ended(Strict, frozen=True):
    description: str
    result: Result
    findings: Findings
    seconds: float  # These count from its submission.


class Need(Tagged, frozen=True, tag="need"):
    """The job cannot go on until a client has answered this call."""

    number: Size
    call: bytes


# Placing an input.


class Run(NamedTuple):
    """Extents that one host can read, and positions in them near which records are to start."""

    first: Size
    end: Size
    positions: list[Size]


class InputCut(Strict, frozen=True):
    cuts: list[Size]
    long_records: LongRecords
    compression: Annotated[float, Meta(ge=1)] = 1.0  # A sample of the input shrank so many times.


class MulticastSession(Strict, frozen=True):
    key: bytes
    mtu: Size
    ttl: Annotated[int, Meta(ge=1, le=255)] = 1
    ceiling: Size | None = None  # No sender may exceed so many bits in a second.


class Distribution(Strict, frozen=True):
    """Who sends each file of a folder to whom. Hosts go by their index in `nodes`."""

    folder: Folder
    transport: str
    nodes: list[Node]
    senders: list[Size]  # Each file has one. The index after the last node is the client's.
    receivers: bytes  # Each file has a row of bits, with one for each node.
    multicast: MulticastSession | None = None
    piece_bytes: Annotated[int, Meta(ge=1, le=1 << 24)] = 1 << 21  # So many are sent at a time.
    skipped: list[Size] = []  # The receivers of each file have so many of its stored bytes.


class Missed(Strict, frozen=True):
    """A worker that a distribution went on without."""

    node: Node
    files: list[Size]
    why: str


class FilesWritten(Strict, frozen=True):
    hashes: list[Hash]
    sizes: list[Size]  # They differ from the cuts' where a format has to write each file anew.
    missed: list[Missed] = []
    datagram_bytes: Size = 0


# A job on a worker.


class Traffic(Strict, frozen=True):
    """A node's counters. Jobs share its connections, so only the bodies can be told apart."""

    tcp_bytes: Size = 0  # It and its clients have sent this much since it started.
    written_bytes: Size = 0  # This part of that was no header of a packet, and was not sent again.
    own_body_bytes: Size = 0  # These are of the job's bulk messages.
    own_datagram_bytes: Size = 0
    company: Size = 0  # It grows whenever the job is not alone on the node.


class Opened(Strict, frozen=True):
    memory_bytes: Size
    threads: Size
    mtu: Size
    loopback: bool
    zstd: str  # the same for workers that compress alike
    disk: str  # the same for workers whose data folders share a file system
    disk_free_bytes: Size
    trash_bytes: Size
    traffic: Traffic = Traffic()


class Health(Strict, frozen=True):
    disk_trouble: str
    reached: list[Node]


class RunAttempt(Strict, frozen=True):
    """A job with its plan settled. Its source is where the holders have their files by now."""

    attempt: Attempt
    job: Job
    design: DesignSpec
    tables: DesignTables | None  # They are given where the parameters would not build this design.
    nodes: list[Node]
    file_sizes: list[Size]
    rounds: list[Size]  # These are their relative sizes.
    window: Size  # So many rounds may be in flight.
    transport: str
    most_threads: Size
    memory_share: Annotated[float, Meta(gt=0, le=1)] = 1.0  # It may use this part of --memory.
    coding: bool = True
    compress: bool = False
    compress_parts: bool = False  # This is for those that go to the data folder.
    is_repeat: bool = False  # It makes another copy of a result, so the splitters are settled.
    is_counted: bool = False  # The master knows how many records each file has.
    hashes_files: bool = False  # Holders hash what they read, for comparing it with others' copies.
    zones: tuple[Size, ...] | None = None  # The master's comes first, and then those of the nodes.
    multicast: MulticastSession | None = None


class Flow(NamedTuple):
    receiver: Size  # a worker of the design; one past the last for a hub or multicast
    planned_bytes: Size  # in the rounds that are mapped
    moved_bytes: Size
    busy_ms: Size


class AttemptStats(Strict, frozen=True):
    """A worker's attempt so far."""

    mapped: float = 0.0  # the fraction of its rounds
    computing_s: float = 0.0
    planned_bytes: Size = 0  # Those rounds put this much on its own link.
    flows: list[Flow] = []


class Count(NamedTuple):
    records: Size
    checksum: Hash
    size: Size


class Outcome(Strict, frozen=True):
    """What one worker has done in an attempt."""

    digests: bytes  # For each held file, it has a hash of the input and one of what that mapped to.
    mapped: Count
    reduced: Count
    ordered: bool
    first_key: bytes | None
    last_key: bytes | None
    part: WrittenPart
    payload_bytes: Size = 0
    plain_bytes: Size = 0
    received_bytes: Size = 0  # These are of IVs, once they are unpacked.
    random_key_bytes: Size = 0  # This part of those was made again, and not received.
    spilled_bytes: Size = 0
    dropped_records: Size = 0
    printed: list[str] = []
    part_records: list[tuple[Size, Size]] = []  # These are of the parts of a partition job.
    doubts: dict[str, tuple[str, str] | None] = {}  # See `formats.keys.doubts`.
    seconds: dict[Stage, float] = {}
    # The rest is what the network saw.
    wire_bytes: Size = 0
    cross_zone_bytes: Size = 0
    repairs: Size = 0
    notes: list[str] = []


class Sample(NamedTuple):
    quantiles: list[Quantile]
    counts: list[tuple[Size, Size]]  # files and their records, if the job numbers those


class Splitters(Strict, frozen=True):
    splitters: list[Splitter]
    first_records: list[Size] = []  # Each file has the number of its first record.


class OutputParts(Strict, frozen=True):
    """A result that lies in the sink's staging folder, or else in a folder of the workers'."""

    job: JobId
    sink: Packed
    format: FormatSpec
    folder: Folder
    homes: list[Home]  # Each part has one.
    senders: list[Node]  # Each part falls to one of these.
    files: list[OutputFile]


# A data folder.


class Claim(Strict, frozen=True):
    path: str
    membership: Membership
    ties: list[str]  # cluster ids and masters' runs; none if it keeps nothing
    has_datasets: bool
    may_adopt: bool  # Its daemon was started with --adopt.
    memory_bytes: Size = 0  # The master shares this out among jobs.


class StoreState(Strict, frozen=True):
    versions: dict[Name, Version]
    unsaved: list[Name]  # those are in memory only
    damaged: list[str]  # names with no readable manifest
    folders: dict[Folder, str]  # Each folder of replicas has the name that it was sealed under.
    trash: dict[Folder, TrashEntry]
