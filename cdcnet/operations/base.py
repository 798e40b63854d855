"""An operation: how a record gets its key, and what the reducer does with sorted records."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.base.threads import Threads
from cdcnet.formats import open_format
from cdcnet.formats._records import Layout
from cdcnet.specs.records import FormatSpec, JobSpec

DIFFERENT_REPLICAS = "the replicas of the input differ; copy the same input to every host"


@dataclass(frozen=True)
class ProgramPolicy:
    """What the operator allows a user's program."""

    folders: Sequence[Path] = ()  # that it may be loaded from
    memory_bytes: int = 0


class Operation(ABC):
    default_format: ClassVar[str | None] = None  # of input whose format nothing else gives
    layout: Layout  # of mapped records
    # Keys start with this many evenly spread bytes. With none, they are the format's own keys,
    # and it takes a sample to divide them among the workers.
    hash_bytes = 0
    output_format: FormatSpec
    maps_in_threads = True
    numbers_records = False  # its keys come from `number`
    mismatch_cause: str  # why two holders of one file might map it differently

    def __init__(self, spec: JobSpec, policy: ProgramPolicy) -> None:
        self.format = open_format(spec.format)
        self.printed: list[str] = []  # lines, for the user

    def expansion(self, input_bytes: int) -> float:
        """About how many times larger the input gets when it is mapped."""
        return self.format.expansion_of(input_bytes)

    def start(self) -> None:  # noqa: B027
        """Get ready on a worker, so that a job that cannot run fails before the shuffle."""

    @abstractmethod
    def map(self, piece: Buffer) -> Buffer:
        """A piece of the input to mapped records, the same on every host."""

    def map_apart(self, pieces: Iterable[Buffer]) -> Iterator[Buffer]:
        return (self.map(piece) if len(piece) else piece for piece in pieces)

    def map_each(self, pieces: Iterable[Buffer]) -> Iterator[Buffer]:
        """The same, but faster for many small pieces. Each is valid until the next is taken."""
        return self.map_apart(pieces)

    def number(self, mapped: Buffer, first: int, count: int) -> None:  # noqa: B027
        """Finish `count` mapped records in place, given how many come before them in the input."""

    def mute(self, is_muted: bool) -> None:  # noqa: B027
        """Of the holders of a file, only one passes on what is printed while it is mapped."""

    def without_keys(self, mapped: Spans, lengths: Ints) -> tuple[Bytes, Ints]:
        """Spans of these lengths end to end, less what `with_keys` can restore; and new lengths."""
        return gather(mapped), lengths

    def with_keys(self, stripped: bytes) -> Buffer:
        return stripped

    @abstractmethod
    def reduce(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        """A worker's mapped records, in order of key, to its part of the output."""

    def close(self) -> None:  # noqa: B027
        """Release what the job holds. It may be called while another thread is in the job."""
