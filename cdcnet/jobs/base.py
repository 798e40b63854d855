"""What the engine needs from a job."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import msgspec

from cdcnet._records import Layout
from cdcnet.arrays import Buffer, Ints
from cdcnet.engine.sampling import Point, Splitter
from cdcnet.extents import ExtentReader
from cdcnet.formats import open_format
from cdcnet.formats.base import FormatSpec


class JobSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`program` names a user's job that the workers have. With none, the job is a sort."""

    format: FormatSpec
    program: str | None = None


class Job(ABC):
    layout: Layout  # of mapped records
    output_format: FormatSpec
    expansion = 1  # about how many times larger records get when mapped
    mismatch_cause: str  # why two holders of one file might map it differently

    def __init__(self, spec: JobSpec) -> None:
        self.format = open_format(spec.format)

    @abstractmethod
    def sample(self, reader: ExtentReader, ranges: Ints, worker: int, workers: int) -> list[Point]:
        """What the master needs from this worker's (start, end) ranges to set the splitters."""

    @abstractmethod
    def splitters(self, points: Sequence[Point], shares: Ints) -> list[Splitter]: ...

    @abstractmethod
    def map(self, data: Buffer) -> Buffer:
        """Whole input records to mapped records, the same on every host."""

    @abstractmethod
    def reduce(self, chunks: Iterator[Buffer]) -> Iterator[Buffer]:
        """A worker's mapped records, in order of key, to its part of the output."""

    def close(self) -> None:  # noqa: B027
        """Release what the job holds. It may be called while another thread is in the job."""
