"""The map stage: round t takes the t-th piece of every held file and partitions it.

A large piece is mapped in batches that fit the cache, on all threads. The batches depend only on
the operation, so holders with different numbers of threads make the same IVs.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple

import numpy as np
import xxhash

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Bytes, Ints, ThreadBuffer, starts_of, view_of
from cdcnet.base.errors import BadRecordError, ReplicaError
from cdcnet.base.limits import MIB
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.engine._partition import Partitioner
from cdcnet.engine.mapped import Mapped
from cdcnet.engine.shuffle_plan import ShufflePlan
from cdcnet.formats._records import Tally
from cdcnet.formats.pieces import PieceReader
from cdcnet.operations.base import Operation
from cdcnet.specs.records import Splitter

_MAPPED_BATCH_BYTES = 4 * MIB


class Shortcut(NamedTuple):
    """A worker with no peers hands each batch on as it is mapped, and leaves the round empty."""

    # It gets the round, the batch's number in that, and the records. Threads call it at once.
    take: Callable[[int, int, Buffer], None]
    batch_bytes: int  # It asks for batches of this size, where that is more than the usual.


class _UnreadableError(BadRecordError):
    """Its offset counts from the start of the input, as the operation may have read ahead."""


@dataclass
class _HeldFile:
    span: range
    is_counted: bool  # Only one of a file's holders counts it.
    cursor: int
    next_record: int  # its number in the whole input, if the operation needs that
    input_digest: xxhash.xxh3_64 = field(default_factory=xxhash.xxh3_64)
    mapped_digest: int = 0


@dataclass
class _Handover:
    """A batch learns where it starts, and its first record's number, from the one before it."""

    was_read: threading.Event = field(default_factory=threading.Event)
    was_counted: threading.Event = field(default_factory=threading.Event)


@dataclass
class _Batch:
    """The records of a held file from where the batch before it ends, up to about `stop`."""

    row: int
    column: int
    stop: int
    size: int  # about
    earlier: _Handover | None
    handover: _Handover | None  # This passes what is left over to the next piece.
    # Once it has been read.
    position: int = 0
    raw: Buffer = b""
    mapped_digest: int = 0


class _RoundBuffer:
    """Where threads put a round's IVs. One buffer serves every round, as fresh pages are dear."""

    def __init__(self, size: int) -> None:
        self.buffers = [np.empty(size, np.uint8)]
        self._asked = 0
        self._claiming = threading.Lock()

    def clear(self) -> None:
        if len(self.buffers) > 1:
            self.buffers = [np.empty(self._asked * 9 // 8, np.uint8)]
        self._asked = 0

    def claim(self, size: int) -> tuple[int, int, Bytes]:
        """A buffer's number, an offset in it, and the bytes there."""
        with self._claiming:
            offset, self._asked = self._asked, self._asked + size
            if self._asked <= len(self.buffers[0]):
                return 0, offset, self.buffers[0][offset : offset + size]
            self.buffers.append(np.empty(size, np.uint8))
            return len(self.buffers) - 1, 0, self.buffers[-1]


class Mapper:
    def __init__(
        self,
        operation: Operation,
        shuffle_plan: ShufflePlan,
        piece_reader: PieceReader,
        cuts: Ints,
        splitters: Sequence[Splitter],
        rounds: Sequence[int],
        threads: Threads = ONE_THREAD,
        first_records: Sequence[int] = (),
        hashes_files: bool = True,
        shortcut: Shortcut | None = None,
    ) -> None:
        """`rounds` has the relative size of each round.

        If the operation numbers its records, `first_records` has the first number of each file.
        """
        self._operation = operation
        self._keeps = shuffle_plan.keeps
        self._piece_reader = piece_reader
        self._hashes_files = hashes_files
        self._shortcut = shortcut
        self._threads = threads if operation.maps_in_threads else ONE_THREAD
        self._partitioner = Partitioner(operation.layout, splitters)
        self._marks: list[int] = starts_of(np.array(rounds)).tolist()
        self._files = [
            _HeldFile(span, is_counted, span.start, first_records[file] if first_records else 0)
            for file, span, is_counted in zip(
                shuffle_plan.held_files.tolist(),
                shuffle_plan.held_spans(cuts),
                shuffle_plan.counts_file.tolist(),
                strict=True,
            )
        ]
        mapped_bytes = max(_MAPPED_BATCH_BYTES, shortcut.batch_bytes if shortcut else 0)
        self._batch_bytes = ceil(mapped_bytes / operation.expansion(int(cuts[-1])))
        self._input = ThreadBuffer()
        held_bytes = 0 if shortcut else sum(len(file.span) for file in self._files)
        self._round_buffer = _RoundBuffer(held_bytes * max(rounds) // self._marks[-1] * 17 // 16)
        self.tally = Tally(operation.layout)  # It covers the files that this holder counts.

    def map(self, round_number: int, check_cancelled: Callable[[], None]) -> Mapped:
        """The result is valid until the next round."""
        mark, whole = self._marks[round_number + 1], self._marks[-1]
        pieces = [
            range(file.cursor, file.span.start + len(file.span) * mark // whole)
            for file in self._files
        ]
        self._piece_reader.prepare(pieces, check_cancelled)
        self._round_buffer.clear()
        most_batches = max(1, ceil(max(map(len, pieces), default=0) / self._batch_bytes))
        files, workers = self._keeps.shape
        sizes = np.zeros((files, most_batches, workers), np.int64)
        buffer_numbers, starts = np.zeros((2, files, most_batches, 1), np.int64)

        def map_some(batches: list[_Batch]) -> tuple[list[_Batch], Tally]:
            tally = Tally(self._operation.layout)
            try:
                for batch, mapped in self._mapped(batches):
                    self._account_for(batch, mapped, tally)
                    if self._shortcut:
                        self._shortcut.take(round_number, batch.column, mapped)
                    else:
                        cell = batch.row, batch.column
                        buffer_numbers[cell], starts[cell] = self._partition(
                            batch, mapped, sizes[cell]
                        )
            finally:
                for batch in batches:  # after an error too, or the next would wait for ever
                    if batch.handover:
                        batch.handover.was_read.set()
                        batch.handover.was_counted.set()
            return batches, tally

        for batches, tally in self._threads.map(map_some, self._tasks(pieces)):
            check_cancelled()
            self.tally.extend(tally)
            for batch in batches:
                file = self._files[batch.row]
                digest = batch.mapped_digest.to_bytes(8)
                file.mapped_digest = xxhash.xxh3_64_intdigest(digest, file.mapped_digest)

        def by_iv(table: Ints) -> Ints:
            return np.broadcast_to(table, sizes.shape).swapaxes(1, 2).reshape(-1, most_batches)

        offsets = starts + sizes.cumsum(axis=2) - sizes
        return Mapped(
            self._round_buffer.buffers, by_iv(buffer_numbers), by_iv(offsets), by_iv(sizes)
        )

    def release(self) -> None:
        self._round_buffer, self._input = _RoundBuffer(0), ThreadBuffer()

    def digests(self) -> bytes:
        """For each held file, a hash of its input and one of what it mapped to."""
        pairs = [(file.input_digest.intdigest(), file.mapped_digest) for file in self._files]
        return np.array(pairs, "<u8").tobytes()

    def _batches(self, row: int, piece: range) -> Iterator[_Batch]:
        count, earlier = ceil(len(piece) / self._batch_bytes), None
        for column in range(count):
            stop = piece.start + len(piece) * (column + 1) // count
            handover = _Handover() if column + 1 < count else None
            yield _Batch(row, column, stop, len(piece) // count, earlier, handover)
            earlier = handover

    def _tasks(self, pieces: Sequence[range]) -> Iterator[list[_Batch]]:
        """Small batches go together, as handing one to a thread takes longer than mapping it."""
        task, size = [], 0
        for row, piece in enumerate(pieces):
            for batch in self._batches(row, piece):
                task.append(batch)
                size += batch.size
                if 2 * size >= self._batch_bytes:
                    yield task
                    task, size = [], 0
        yield task

    def _mapped(self, batches: list[_Batch]) -> Iterator[tuple[_Batch, Buffer]]:
        pieces = map(self._piece, batches)
        mapping = (
            self._operation.map_each(pieces)
            if len(batches) > 1
            else self._operation.map_apart(pieces)
        )
        for batch in batches:
            try:
                yield batch, next(mapping)
            except _UnreadableError as error:
                raise BadRecordError(str(error), error.offset) from None
            except BadRecordError as error:
                raise BadRecordError(str(error), batch.position + error.offset) from None

    def _piece(self, batch: _Batch) -> Buffer:
        file = self._files[batch.row]
        self._operation.mute(not file.is_counted)
        if batch.earlier:
            batch.earlier.was_read.wait()
        batch.position = file.cursor
        try:
            batch.raw = raw = self._read(file, batch.stop)
            if batch.handover:
                batch.handover.was_read.set()
            return self._piece_reader.decode(batch.position, raw)
        except BadRecordError as error:
            raise _UnreadableError(str(error), batch.position + error.offset) from None

    def _account_for(self, batch: _Batch, mapped: Buffer, tally: Tally) -> None:
        """Number its records, and take the hashes and sums that verify the job."""
        if self._operation.numbers_records:
            self._number(batch, mapped)
        if self._hashes_files and len(mapped) and mapped is not batch.raw:
            batch.mapped_digest = xxhash.xxh3_64_intdigest(view_of(mapped))
        if self._files[batch.row].is_counted:
            tally.add(mapped)

    def _partition(self, batch: _Batch, mapped: Buffer, sizes: Ints) -> tuple[int, int]:
        """Fills in the `sizes` of the batch's IVs. Returns the buffer and offset of the first."""
        number, offset, target = self._round_buffer.claim(len(mapped))
        keeps = self._keeps[batch.row]
        self._partitioner.split(mapped, batch.position, len(batch.raw), keeps, target, sizes)
        return number, offset

    def _number(self, batch: _Batch, mapped: Buffer) -> None:
        file, count = self._files[batch.row], int(self._operation.layout.count(Spans([mapped]))[0])
        if batch.earlier:
            batch.earlier.was_counted.wait()
        first, file.next_record = file.next_record, file.next_record + count
        if batch.handover:
            batch.handover.was_counted.set()
        if count:
            self._operation.number(mapped, first, count)

    def _read(self, file: _HeldFile, stop: int) -> memoryview:
        wanted = range(file.cursor, stop)
        raw = self._piece_reader.read(wanted, file.span, self._input.take(len(wanted)).data)
        if stop == file.span.stop and len(raw) != len(wanted):
            raise ReplicaError("a file of the input ends inside a record, so it has changed")
        file.cursor += len(raw)
        if self._hashes_files:
            file.input_digest.update(raw)
        return raw
