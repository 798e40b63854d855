"""The map stage: round t takes the t-th piece of every held file and partitions it."""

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
        self._cursors: list[int] = cuts[itinerary.held_files].tolist()
        self._files = list(map(range, self._cursors, cuts[itinerary.held_files + 1].tolist()))
        self._counted: list[bool] = itinerary.counts_file.tolist()
        self._slice = memoryview(b"")
        held_bytes = sum(map(len, self._files))
        # One buffer serves every round, since fresh pages cost more than filling them.
        self._buffer = np.empty(held_bytes * max(rounds) // self._marks[-1] * 17 // 16, np.uint8)
        self._input_digests = [xxhash.xxh3_64() for _ in self._files]
        self._mapped_digests = [0] * len(self._files)
        self.tally = Tally(job.layout)  # of the files that this holder counts
        self.mapped_bytes = 0

    def map(self, round_number: int, check_cancelled: Callable[[], None]) -> Mapped:
        lengths = np.zeros(self._itinerary.keeps.shape, np.int64)
        buffer, used = self._buffer, 0
        for row, position in enumerate(self._cursors):
            check_cancelled()
            try:
                piece = self._read_piece(row, round_number)
                mapped = self._job.map(piece) if piece else piece
            except BadRecordError as error:
                raise BadRecordError(str(error), position + error.offset) from None
            self._account(row, piece, mapped)
            if used + len(mapped) > len(buffer):
                larger = np.empty((used + len(mapped)) * 3 // 2, np.uint8)
                larger[:used] = buffer[:used]
                buffer = self._buffer = larger
            keep = self._itinerary.keeps[row]
            used += self._partitioner.split(
                mapped, position, len(piece), keep, buffer[used:], lengths[row]
            )
        return Mapped(buffer, starts_of(lengths.ravel()))

    def release(self) -> None:
        self._buffer, self._slice = np.empty(0, np.uint8), memoryview(b"")

    def digests(self) -> bytes:
        """For each held file, a hash of its input and one of what it mapped to."""
        inputs = [digest.intdigest() for digest in self._input_digests]
        return np.array([inputs, self._mapped_digests], "<u8").T.tobytes()

    def _read_piece(self, row: int, round_number: int) -> memoryview:
        file, fraction = self._files[row], self._marks[round_number + 1]
        wanted = range(self._cursors[row], file.start + len(file) * fraction // self._marks[-1])
        if len(wanted) > len(self._slice):
            self._slice = np.empty(len(wanted) * 9 // 8, np.uint8).data
        piece = self._job.format.read_piece(self._reader, wanted, file, self._slice[: len(wanted)])
        if wanted.stop == file.stop and len(piece) != len(wanted):
            raise ReplicaError("a file of the input ends inside a record, so it has changed")
        self._cursors[row] += len(piece)
        return piece

    def _account(self, row: int, piece: memoryview, mapped: Buffer) -> None:
        self._input_digests[row].update(piece)
        if mapped is not piece:
            seed = self._mapped_digests[row]
            self._mapped_digests[row] = xxhash.xxh3_64_intdigest(view_of(mapped), seed)
        if self._counted[row]:
            self.tally.add(mapped)
            self.mapped_bytes += len(mapped)
