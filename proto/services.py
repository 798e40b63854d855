"""Every call of the TCP mesh, by who serves it. calls.py says how a method becomes a frame."""

from typing import Annotated, Protocol

from msgspec import Meta

from cdcnet.base.limits import MAX_CHECKED_BLOCK_BYTES
from cdcnet.model.dataset import Manifest, Membership, StoredFile, TrashEntry, TrashReason
from cdcnet.model.fields import Folder, Hash, JobId, Name, Node, Size
from cdcnet.model.job import Job, Packed
from cdcnet.model.options import ReadOptions
from cdcnet.model.profile import DataProfile
from cdcnet.model.reading import Segment, StoredColumns
from cdcnet.model.records import FormatSpec, OutputRange, SortedRange, WrittenPart
from cdcnet.model.report import (
    Dataset,
    DatasetPart,
    JobStatus,
    NodeStatus,
    Progress,
    Stage,
    Trashed,
)
from cdcnet.model.requests import Order, Result
from cdcnet.model.splits import Home, Inspection, Listing
from cdcnet.proto.calls import methods_of, urgent
from cdcnet.proto.messages import (
    NO_BODY,
    Attempt,
    AttemptStats,
    Chunk,
    Claim,
    Distribution,
    Ended,
    FilesWritten,
    Found,
    Health,
    InputCut,
    Missed,
    MulticastSession,
    Need,
    Numbering,
    Opened,
    Outcome,
    OutputParts,
    ReadCompression,
    Run,
    RunAttempt,
    Sample,
    Splitters,
    StoreState,
    Traffic,
)

Seconds = Annotated[float, Meta(gt=0, le=5)]

BlockBytes = Annotated[int, Meta(ge=1, le=MAX_CHECKED_BLOCK_BYTES)]

# On every node.


class Reading(Protocol):
    async def read(
        self,
        folder: Folder,
        number: Size,
        offset: Size,
        length: Annotated[int, Meta(ge=0, le=1 << 24)],
        compression: ReadCompression,
        job: JobId | None,
    ) -> Chunk:
        """The range counts plain bytes, or with `raw` those on the disk. It is `job`'s traffic."""

    async def read_files(
        self, folder: Folder, numbers: list[Size], compression: ReadCompression, job: JobId | None
    ) -> Chunk:
        """Small replicas, each whole, as file_chunks.py packs them. Some may be left out."""

    async def hash_blocks(self, folder: Folder, file: StoredFile, block_bytes: BlockBytes) -> Chunk:
        """It has a 64-bit hash for each block, if the whole replica has the file's hash."""

    async def share_file(self, folder: Folder, number: Size) -> tuple[bytes, bytes, bool]:
        """A client on this host gets a Unix socket, and a token to trade there for a descriptor.

        It also learns whether the replica is compressed.
        """


class Picking(Protocol):
    """Records by their numbers. A holder prepares each file when it is first wanted."""

    async def count_records(
        self, folder: Folder, records: FormatSpec, files: list[StoredFile]
    ) -> list[Size | None]:
        """A replica that is missing or corrupt has no count."""

    async def share_records(
        self, of: StoredColumns, files: list[Size]
    ) -> tuple[bytes, bytes, list[Segment | None]]:
        """As `share_file`. Each file that it can read has two descriptors: its data and index."""

    async def read_records(
        self, of: StoredColumns, files: bytes, rows: bytes, compress: bool
    ) -> Chunk:
        """It has each one's length, and then their bytes. All numbers are little-endian int64.

        If it cannot read some, those have a length of -1, and no bytes come.
        """

    async def hash_records(
        self, of: StoredColumns, files: list[Size], rows: list[Size]
    ) -> list[Hash | None]: ...


class Keeping(Protocol):
    """The master asks it of every data folder, and of its own too."""

    async def claim(self) -> Claim: ...

    async def admit(self, membership: Membership, changes_cluster: bool) -> None: ...

    async def store_state(self, reread: bool) -> StoreState:
        """With `reread`, it compares the manifests on disk with those in memory."""

    async def manifest(self, name: Name) -> Manifest: ...

    async def save_manifest(self, manifest: Manifest) -> bool:
        """Returns whether that very version is on the disk."""

    async def discard(self, folders: dict[Folder, tuple[TrashReason, str]]) -> None:
        """Move folders to the trash. Each has a sentence for the log."""

    async def purge(self, folders: dict[Folder, str]) -> None:
        """Delete folders now, from the trash too."""

    async def make_room(self, free_bytes: Size) -> None: ...

    async def trash(self) -> dict[Folder, TrashEntry]: ...

    async def last_manifest(self, folder: Folder) -> Manifest | None: ...

    async def inventory(
        self, folders: list[Folder], scrub: bool, only: Size | None = None
    ) -> list[list[StoredFile]]:
        """The files that are there, or `only` one. Their hashes are 0 unless they are scrubbed."""


# On the master.


class Cluster(Protocol):
    async def nodes(self) -> tuple[list[NodeStatus], list[Node]]:
        """It also lists those that it has refused, as it knows best why they are down."""


class Jobs(Protocol):
    async def enqueue(self, order: Order) -> None:
        """It returns once the job is on the master's disk."""

    async def attach(self, job: JobId) -> None:
        """The job's client is back, after it had lost the master."""

    async def await_job(self, job: JobId, needs_seen: Size) -> Need | Result | None:
        """None says that the job is detached, and needs its client no more."""

    async def supply(self, job: JobId, need: Size, reply: bytes) -> None: ...

    async def await_result(self, job: JobId) -> Ended: ...

    async def await_progress(self, job: JobId, seen: Size) -> tuple[list[Progress], Size]:
        """Returns news, and how many there have been. The client has shown those `seen`."""

    async def list_jobs(self, lists_all: bool) -> list[JobStatus]: ...

    async def cancel(self, job: str) -> None: ...

    async def find_writers(
        self, client: str, inputs: list[str], output: str, is_queued: bool
    ) -> list[JobId]:
        """The jobs that this client has detached, and that must end before its next command.

        Names are absolute paths, URLs or cdc:NAME. A command that `is_queued` stays behind the
        jobs with the same output anyway.
        """

    async def forward_chunks(
        self, folder: Folder, nodes: list[Node], body: memoryview
    ) -> list[Node]:
        """The hub has these workers `write`. Returns those that are lost."""


class Datasets(Protocol):
    async def list_datasets(self) -> tuple[list[Dataset], list[str]]:
        """It also returns notes, as the next does."""

    async def list_trash(self) -> tuple[list[Trashed], list[str]]: ...

    async def list_parts(self, name: Name) -> list[DatasetPart]: ...

    async def look_up(
        self, name: Name, version: Folder | None = None, part: Size | None = None
    ) -> Found:
        """The version that it finds is pinned until the link closes."""

    async def number_records(self, name: Name, columns: tuple[str, ...]) -> Numbering:
        """It pins the version too. The first time, the holders count their records."""


class Attempts(Protocol):
    """The first four return once every worker of the attempt has called."""

    async def splitters(self, attempt: Attempt, sample: Sample) -> Splitters: ...

    async def joined_span(
        self, attempt: Attempt, part_bytes: list[Size] | None
    ) -> tuple[Size, Size] | None:
        """The caller's place in a joined file, unless some worker gives no sizes for one."""

    async def output_range(self, attempt: Attempt, sorted_range: SortedRange) -> OutputRange: ...

    async def barrier(self, attempt: Attempt, finished: Stage, following: Stage | None) -> None: ...

    async def take_turn(self, attempt: Attempt) -> None: ...

    def end_turn(self, attempt: Attempt) -> None: ...

    def advanced(self, attempt: Attempt, rounds: Size) -> None: ...

    async def forward(self, attempt: Attempt, round_number: Size, body: memoryview) -> None:
        """The hub copies a bundle to its receivers. It returns once the kernel has every copy."""


# On a worker.


class Working(Protocol):
    async def status(self) -> tuple[NodeStatus, list[Node]]:
        """It also lists the nodes to which it has a link."""

    async def check_health(self, peers: list[Node], probe: bool) -> Health:
        """A `probe` waits for a sign of life from each, where else an open link would do."""

    async def ping(self, body: memoryview = NO_BODY) -> None: ...

    def refuse(self, why: str) -> None:
        """The master does not admit this data folder."""

    async def open_job(self, job: JobId, is_put: bool, is_small: bool) -> Opened:
        """All that a put writes is going to be synced. Larger jobs give way to a small one."""

    async def close_job(self, job: JobId, is_interrupted: bool) -> None:
        """The files of a put that `is_interrupted` are kept, for when it is run again."""

    async def traffic(self, job: JobId) -> Traffic: ...

    async def run_attempt(self, order: RunAttempt) -> Outcome: ...

    @urgent
    async def attempt_stats(self, attempt: Attempt) -> AttemptStats: ...

    def bundle(self, attempt: Attempt, round_number: Size, body: memoryview) -> None: ...


class Probing(Protocol):
    async def measure(self, target: Node | None, seconds: Seconds) -> float:
        """The bytes in a second that it sends to a worker, or with no target that it maps."""

    async def multicast_rate(
        self,
        job: JobId,
        session: MulticastSession,
        sender: Node,
        bytes_per_s: Annotated[float, Meta(gt=0, le=1e9)],
    ) -> float:
        """The sender multicasts at this rate for a moment, and the others say how fast it comes."""

    async def multicast_mtu(self, session: MulticastSession, sender: Node) -> Size:
        """The sender multicasts packets of several sizes. Returns the largest that came, or 0."""

    async def profile(self, job: Job, files: list[tuple[Size, Size]]) -> DataProfile:
        """Try a job on a sample of these ranges of its source."""


class Inputs(Protocol):
    async def objection(self, source: Packed) -> str:
        """Why it cannot read the very bytes that the client saw, if so."""

    async def list_splits(self, source: Packed) -> Listing: ...

    async def inspect(self, source: Packed, keys: ReadOptions | None) -> Inspection:
        """The source's one lot stays open for this link. The `keys` are weighed too."""

    async def lacking_columns(
        self, source: Packed, format_name: str, names: list[str]
    ) -> list[str]:
        """Those that no record has. All of the source must lie on this worker."""

    async def locate(self, key: JobId, offset: Size) -> str:
        """The file and the line of a position in an open lot."""

    async def release(self, key: JobId, awaits_job: bool) -> None:
        """With `awaits_job`, the lot stays open for a while longer."""

    async def require_unchanged(self, source: Packed) -> None: ...


class Placing(Protocol):
    async def open_source(
        self, name: Folder, source: Packed, records: FormatSpec, homes: list[Home]
    ) -> None:
        """Until its job ends, peers can `read` this worker's extents of it under this name."""

    async def cut_source(self, name: Folder, runs: list[Run], samples: bool) -> InputCut: ...

    async def make_files(
        self, name: Folder, folder: Folder, files: list[tuple[Size, Size, Size]], compress: bool
    ) -> FilesWritten:
        """Copy from the open source. Each file has its number, its start and its end."""

    async def take_up(self, folder: Folder, dataset: Name, key: JobId) -> list[tuple[Size, Size]]:
        """Start with what an interrupted put has left. Returns each file and its stored bytes."""

    async def write(self, folder: Folder, body: memoryview) -> None:
        """Ranges of replicas, as they are to lie on the disk. See file_chunks.py."""

    async def pull(
        self, folder: Folder, files: list[tuple[Size, Home]], compress: bool, continued: list[Size]
    ) -> None:
        """Make these files of those replicas. It has the start of the `continued` already."""

    async def drop_files(self, folder: Folder, files: list[Size]) -> None: ...

    async def seal(self, source: Folder, target: Folder, dataset: Name) -> None:
        """Sync a job's files, and move them from scratch to a dataset's folder."""

    async def open_distribution(self, order: Distribution) -> None:
        """It returns once the worker is ready to receive."""

    async def send_files(self, folder: Folder) -> list[Missed]: ...

    async def stop_receiving(self, folder: Folder, sender: Size) -> None:
        """That sender goes on without this worker."""

    async def close_distribution(self, folder: Folder) -> None: ...


class Outputs(Protocol):
    """The steps of a sink's committer. Only that can read its tokens."""

    async def check_output(self, sink: Packed, proof: bytes) -> None: ...

    async def stage_output(
        self, sink: Packed, attempt: Attempt, replaceable: list[str | None], token: bytes | None
    ) -> None:
        """An earlier attempt may have left a token, to be aborted."""

    async def start_output(self, parts: OutputParts) -> bytes:
        """The worker aborts it when it leaves the job, unless it has been prepared."""

    async def send_output(self, parts: OutputParts, token: bytes) -> tuple[bytes, Size]:
        """Returns a receipt, and the bytes that it has put on the network."""

    async def prepare_output(
        self, parts: OutputParts, token: bytes, receipts: list[bytes]
    ) -> bytes: ...

    async def commit_output(self, sink: Packed, token: bytes, replaceable: list[str | None]) -> str:
        """Returns the state that it has made."""

    async def end_output(self, sink: Packed, token: bytes | None) -> None:
        """A token that is left has not been committed, so it is aborted."""


class Client(Protocol):
    """The master never calls a client's link. These travel in `await_job` and `supply`."""

    async def cut(self, runs: list[Run], samples: bool) -> InputCut: ...

    async def upload(
        self, order: Distribution, cuts: list[Size], compress: bool
    ) -> FilesWritten: ...

    async def collect(self, attempt: Attempt, parts: list[WrittenPart], nodes: list[Node]) -> None:
        """Fetch the parts that these nodes could not write to the output themselves."""

    async def commit(self, replaceable: list[str | None]) -> str: ...


class Master(Cluster, Jobs, Datasets, Attempts, Reading, Picking, Protocol): ...


class Worker(Reading, Picking, Keeping, Working, Probing, Inputs, Placing, Outputs, Protocol): ...


METHODS = methods_of(Master, Worker, Client)
