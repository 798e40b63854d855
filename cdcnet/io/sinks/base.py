"""What a sink provides, and what it is given.

A `Sink` is a value, which travels in the job to the master and the workers. An `Output` is what
only the client has: it makes the result appear once the job is verified, or leaves all as it was.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import ClassVar, Literal

import xxhash

from cdcnet.base.arrays import Buffer
from cdcnet.base.replica_files import ReplicaEncoder
from cdcnet.formats import check_output_name
from cdcnet.formats.writer import Writer
from cdcnet.io.sinks.committer import Committer, Replaceable
from cdcnet.io.sources.base import Context, Input
from cdcnet.io.storage import OWN_FILES, NodeStorage, Storage
from cdcnet.model.fields import Size
from cdcnet.model.job import Packable, Partitioner
from cdcnet.model.options import Options
from cdcnet.model.records import Lake, StoredPart, WrittenPart

Site = Literal["client", "workers", "catalog", "nowhere"]


class PartWriter(ABC):
    """It takes the bytes of one worker's part, in order."""

    @abstractmethod
    def write(self, chunk: Buffer, offset: int) -> None:
        """No one changes the chunk afterwards, so it may be kept."""

    def start_piece(self, part: int) -> None:  # noqa: B027
        """The bytes that follow belong to this part of the output."""

    def end_piece(self) -> int | None:
        """Returns the piece's hash, if it has become a file of its own."""
        return None

    def finish(self) -> StoredPart | None:
        """Describes the whole part, if it stays with its worker until it is fetched or stored."""
        return None

    def close(self) -> None:  # noqa: B027
        """It is called after a failure too."""


class ReplicaWriter(PartWriter):
    def __init__(
        self, storage: NodeStorage, attempt: str, number: int, may_compress: bool = True
    ) -> None:
        self._storage = storage
        self._attempt = attempt
        self._encoder = ReplicaEncoder(number, may_compress and storage.compresses_replicas)

    def write(self, chunk: Buffer, offset: int) -> None:
        for stored in self._encoder.add(chunk):
            self._storage.write_replica(self._attempt, stored)

    def finish(self) -> StoredPart:
        for stored in self._encoder.finish():
            self._storage.write_replica(self._attempt, stored)
        return StoredPart(self._encoder.hash, self._encoder.stored_bytes)


class PieceFileWriter(PartWriter):
    """Each piece becomes the replica whose number `number_of` gives for its part."""

    def __init__(
        self,
        storage: NodeStorage,
        attempt: str,
        number_of: Callable[[int], int],
        may_compress: bool,
    ) -> None:
        self._storage = storage
        self._attempt = attempt
        self._number_of = number_of
        self._may_compress = may_compress
        self._writer: ReplicaWriter
        self._digest, self._stored_bytes = xxhash.xxh3_64(), 0

    def start_piece(self, part: int) -> None:
        number = self._number_of(part)
        self._writer = ReplicaWriter(self._storage, self._attempt, number, self._may_compress)

    def write(self, chunk: Buffer, offset: int) -> None:
        self._writer.write(chunk, offset)

    def end_piece(self) -> int | None:
        digest, stored_bytes = self._writer.finish()
        self._digest.update(digest.to_bytes(8))
        self._stored_bytes += stored_bytes
        return digest

    def finish(self) -> StoredPart:
        """The hash stands for all the files."""
        return StoredPart(self._digest.intdigest(), self._stored_bytes)


class Sink(Packable, frozen=True, kw_only=True):
    """By default, each worker keeps its part until the client has fetched it."""

    may_join: bool = False  # The output is one file that has the parts as they are, end to end.
    # The parts meet in this folder. With none, they stay in their workers' data folders.
    staging: str = ""
    lead_bytes: Size = 0  # So many are left free before each part, so that a header costs no copy.
    seen: str | None = None  # The client found the output in this state.
    replaces: str | None = None  # The job read it in this state, so no other may go.
    lake: Lake | None = None

    def committer(self, storage: Storage) -> Committer:
        """The client or a worker asks for it, as `site` says."""
        return Committer()

    # On the master.

    @property
    def site(self) -> Site:
        """Says who commits. A job can be detached unless that is its client."""
        return "client"

    @property
    def target(self) -> str:
        """Names what it replaces. Jobs that have the same target run in their order."""
        return ""

    def wanted_nodes(self, partitioner: Partitioner | None) -> Collection[int]:
        """Some of the result belongs on each of these, so they take part however slow they are."""
        return ()

    def copies_on(self, workers: int) -> int:
        """How many of a cluster's workers must keep each part after the job."""
        return 1

    # On a worker.

    def open_part(
        self, storage: NodeStorage, attempt: str, number: int, partitioner: Partitioner | None
    ) -> PartWriter:
        """Only the parts of the attempt that is verified count, so keep those of each apart."""
        return ReplicaWriter(storage, attempt, number)

    def joiner(self, storage: Storage) -> Callable[[str, range], PartWriter] | None:
        """It opens an attempt's part as a span of one file, if it can. All workers do, or none."""
        return None


class GivenSink(Sink, frozen=True):
    """A kind of sink that users can give."""

    takes_parts: ClassVar = False  # The user may give --parts.
    takes_lakes: ClassVar = False  # The user may give --partition-by and --file-size.
    takes_copies: ClassVar = False  # The user may give --copies.

    @classmethod
    @abstractmethod
    def claims(cls, given: object, options: Options) -> bool:
        """Whether what the user gave as the output is of this kind. A path comes as a string."""

    @classmethod
    @abstractmethod
    def open_output(cls, given: object, context: Context) -> "Output":
        """Raises InputError if it cannot be written. What must be undone goes to `resources`."""


class Output(ABC):
    """A sink as the client has opened it."""

    name = "the output"  # Messages call it so.
    notes: Sequence[str] = ()
    sent_bytes = 0  # Its commit has put so many on the network.

    def holds_data(self) -> bool:
        """Whether committing would replace anything."""
        return False

    @abstractmethod
    def sink_for(self, writer: Writer, job_input: Input) -> Sink:
        """The value for the job. Raises InputError if the output does not suit these records."""

    def check_name(self, writer: Writer, job_input: Input) -> None:
        is_same_format = writer.spec.name == job_input.codec.spec.name
        check_output_name(self.name, writer, job_input.names if is_same_format else ())

    def commit(self, replaceable: Replaceable = None, storage: Storage = OWN_FILES) -> str:
        """Make the result appear, unless that has been done. Returns the state that it made."""
        return ""


class OwnOutput(Output, ABC):
    """An output whose parts this process can write."""

    @abstractmethod
    def open_part(self, attempt: str, number: int) -> PartWriter:
        """Opens a part that this process makes itself, and by default one that it fetches too."""

    def open_fetched(self, attempt: str, number: int, parts: Sequence[WrittenPart]) -> PartWriter:
        """Opens one of these parts, which is to be fetched from its worker."""
        return self.open_part(attempt, number)

    def receive(
        self, attempt: str, parts: Sequence[WrittenPart], storage: Storage = OWN_FILES
    ) -> None:
        """All these parts are now written. The job can still fail, and a later attempt follow."""
