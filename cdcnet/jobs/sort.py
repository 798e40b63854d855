"""Sorting: map adds each record's key, and reduce takes it off again."""

from collections.abc import Iterator, Sequence

from cdcnet.arrays import Buffer, Ints
from cdcnet.engine import sampling
from cdcnet.engine.sampling import Point, Splitter
from cdcnet.extents import ExtentReader
from cdcnet.jobs.base import Job, JobSpec


class Sort(Job):
    mismatch_cause = "the replicas of the input differ; copy the same input to every host"

    def __init__(self, spec: JobSpec) -> None:
        super().__init__(spec)
        self.layout = self.format.layout
        self.output_format = spec.format
        self.expansion = self.format.expansion

    def sample(self, reader: ExtentReader, ranges: Ints, worker: int, workers: int) -> list[Point]:
        return sampling.summarise(self.format, reader, ranges, worker, workers)

    def splitters(self, points: Sequence[Point], shares: Ints) -> list[Splitter]:
        return sampling.splitters(self.layout, points, shares)

    def map(self, data: Buffer) -> Buffer:
        return self.format.keyed(data)

    def reduce(self, chunks: Iterator[Buffer]) -> Iterator[Buffer]:
        return map(self.format.unkeyed, chunks)
