"""The map stage: round t takes the t-th slice of every held file and partitions it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xxhash

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Bytes, Ints, starts_of, view_of
from cdcnet.base.errors import BadRecordError, ReplicaError
from cdcnet.engine._partition import Partitioner
from cdcnet.engine.itinerary import Itinerary
from cdcnet.formats._records import Tally
from cdcnet.formats.extents import ExtentReader
from cdcnet.jobs.base import Job
from cdcnet.specs.records import Splitter


@dataclass(frozen=True)
class Mapped:
    """One round's IVs, end to end, by held file and then by worker. Valid until the next round."""

    buffer: Bytes
    starts: Ints

    def lengths(self, ivs: Ints) -> Ints:
        return self.starts[ivs + 1] - self.starts[ivs]

    def spans(self, ivs: Ints) -> Spans:
        return Spans([self.buffer], self.starts[ivs], self.lengths(ivs))


class Mapper:
    def __init__(
        self,
        job: Job,
        itinerary: Itinerary,
        reader: ExtentReader,
        cuts: Ints,
        splitters: Sequence[Splitter],
        rounds: Sequence[int],
    ) -> None:
        """`rounds` are the relative sizes of the rounds."""
        self._job = job
        self._itinerary = itinerary
        self._reader = reader
        self._partitioner = Partitioner(job.layout, splitters)
        self._marks: list[int] = starts_of(np.array(rounds)).tolist()
        self._starts: list[int] = cuts[itinerary.held_files].tolist()
        self._ends: list[int] = cuts[itinerary.held_files + 1].tolist()
        self._cursors = list(self._starts)
        self._counted: list[bool] = itinerary.counts_file.tolist()
        self._slice = memoryview(b"")
        held_bytes = sum(self._ends) - sum(self._starts)
        # One buffer serves every round, since fresh pages cost more than filling them.
        self._buffer = np.empty(held_bytes * max(rounds) // self._marks[-1] * 17 // 16, np.uint8)
        self._input_digests = [xxhash.xxh3_64() for _ in self._starts]
        self._mapped_digests = [0] * len(self._starts)
        self.tally = Tally(job.layout)  # of the files that this holder counts
        self.mapped_bytes = 0

    def map(self, round_number: int, check_cancelled: Callable[[], None]) -> Mapped:
        lengths = np.zeros(self._itinerary.keeps.shape, np.int64)
        buffer, used = self._buffer, 0
        for row, position in enumerate(self._cursors):
            check_cancelled()
            try:
                data = self._read_slice(row, round_number)
                mapped = self._job.map(data) if data else data
            except BadRecordError as error:
                raise BadRecordError(str(error), position + error.offset) from None
            self._account(row, data, mapped)
            if used + len(mapped) > len(buffer):
                larger = np.empty((used + len(mapped)) * 3 // 2, np.uint8)
                larger[:used] = buffer[:used]
                buffer = self._buffer = larger
            keep = self._itinerary.keeps[row]
            used += self._partitioner.split(
                mapped, position, len(data), keep, buffer[used:], lengths[row]
            )
        return Mapped(buffer, starts_of(lengths.ravel()))

    def release(self) -> None:
        self._buffer, self._slice = np.empty(0, np.uint8), memoryview(b"")

    def digests(self) -> bytes:
        """For each held file, a hash of its input and one of what it mapped to."""
        inputs = [digest.intdigest() for digest in self._input_digests]
        return np.array([inputs, self._mapped_digests], "<u8").T.tobytes()

    def _read_slice(self, row: int, round_number: int) -> memoryview:
        start, end, position = self._starts[row], self._ends[row], self._cursors[row]
        stop = start + (end - start) * self._marks[round_number + 1] // self._marks[-1]
        if stop - position > len(self._slice):
            self._slice = np.empty((stop - position) * 9 // 8, np.uint8).data
        data = self._slice[: stop - position]
        self._reader.read_into(data, position)
        whole = self._job.format.whole_bytes(data, stop == end)
        if stop == end and whole != len(data):
            raise ReplicaError("a file of the input ends inside a record, so it has changed")
        self._cursors[row] += whole
        return data[:whole]

    def _account(self, row: int, data: memoryview, mapped: Buffer) -> None:
        self._input_digests[row].update(data)
        if mapped is not data:
            seed = self._mapped_digests[row]
            self._mapped_digests[row] = xxhash.xxh3_64_intdigest(view_of(mapped), seed)
        if self._counted[row]:
            self.tally.add(mapped)
            self.mapped_bytes += len(mapped)
