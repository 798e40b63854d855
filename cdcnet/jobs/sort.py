"""Sorting: map adds each record's key, and reduce takes it off again."""

from collections.abc import Iterator

from cdcnet.base.arrays import Buffer
from cdcnet.base.threads import Threads
from cdcnet.jobs.base import Job, Permit
from cdcnet.specs.records import JobSpec


class Sort(Job):
    mismatch_cause = "the replicas of the input differ; copy the same input to every host"

    def __init__(self, spec: JobSpec, permit: Permit) -> None:
        super().__init__(spec, permit)
        self.layout = self.format.layout
        self.output_format = self.format.sorted_spec

    def map(self, piece: Buffer) -> Buffer:
        return self.format.keyed(piece)

    def reduce(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        return self.format.part(chunks, threads)
