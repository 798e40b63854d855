"""A worker's IVs, dealt into ranges of keys as they arrive, so that each range sorts in the cache.

Each round becomes one or more blocks. A block is a row of pieces, by bucket and then by file:

              bucket 0           bucket 1
    round 0   file 0  file 1  |  file 0  file 1        Equal keys share a bucket, and its pieces
    round 1   file 0  file 1  |  file 0  file 1        by (file, round) are in the input's order.

With a single bucket, the IVs are kept just as they come.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cmp_to_key
from itertools import pairwise
from math import ceil
from typing import NamedTuple, Self

import numpy as np

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Ints, starts_of
from cdcnet.base.limits import MAX_SPLITTER_BYTES, MIB
from cdcnet.base.spool import Block, Spool
from cdcnet.base.threads import Threads
from cdcnet.engine._partition import Assigner
from cdcnet.formats._records import Layout

_BUCKET_BYTES = 2 * MIB
_MOST_BUCKETS = 256
_SAMPLES_FOR_A_BUCKET = 16
_MOST_DEALT_BYTES = 16 * MIB  # into one block
# With less than these, listing the pieces and reading them back cost more than buckets save.
_LEAST_PIECE_BYTES = 1024
_LEAST_READ_BYTES = 32 * 1024
_MOST_PIECES = 200_000


class Forecast(NamedTuple):
    """What a worker will have to sort."""

    size: int  # about
    files: int
    rounds: int


def bucket_count(forecast: Forecast, largest_bytes: int) -> int:
    """One, unless they can be small enough to sort at once: `largest_bytes` at the most."""
    round_bytes = forecast.size // forecast.rounds
    count = min(
        forecast.size // min(_BUCKET_BYTES, largest_bytes // 2 + 1),
        round_bytes // max(forecast.files * _LEAST_PIECE_BYTES, _LEAST_READ_BYTES),
        _MOST_PIECES // (forecast.files * forecast.rounds),
        _MOST_BUCKETS,
    )
    return count if count and count * largest_bytes > forecast.size else 1


@dataclass(frozen=True)
class Pieces:
    """Pieces in the order of the input, within each bucket. Those of a block form one range."""

    blocks: list[Block]
    # By piece.
    buckets: Ints
    block_numbers: Ints
    offsets: Ints
    lengths: Ints
    records: Ints

    @property
    def size(self) -> int:
        return int(self.lengths.sum())

    def between(self, first: int, end: int) -> Self:
        columns = (self.buckets, self.block_numbers, self.offsets, self.lengths, self.records)
        return type(self)(self.blocks, *(column[first:end] for column in columns))

    def by_buckets(self, most_bytes: int) -> Iterator[Self]:
        """As many whole buckets at a time as have `most_bytes`, and at least one."""
        bounds = np.flatnonzero(np.diff(self.buckets, prepend=-1, append=_MOST_BUCKETS))
        for first, end in groups(np.diff(starts_of(self.lengths)[bounds]), most_bytes):
            yield self.between(bounds[first], bounds[end])

    def read(self) -> Spans:
        starts, ends = self._ranges()
        ranges = zip(self.blocks, starts.tolist(), ends.tolist(), strict=True)
        buffers = [block.read(start, end - start) if end else b"" for block, start, end in ranges]
        offsets = self.offsets - starts[self.block_numbers]
        return Spans(buffers, offsets, self.lengths, self.block_numbers)

    @property
    def ends(self) -> dict[Block, int]:
        return dict(zip(self.blocks, self._ranges()[1].tolist(), strict=True))

    def _ranges(self) -> tuple[Ints, Ints]:
        """Where its pieces start and end in each block; 0 for a block that has none."""
        ends, sizes = np.zeros((2, len(self.blocks)), np.int64)
        np.maximum.at(ends, self.block_numbers, self.offsets + self.lengths)
        np.add.at(sizes, self.block_numbers, self.lengths)
        return ends - sizes, ends


def groups(costs: Ints, most: int) -> Iterator[tuple[int, int]]:
    """The first and the end of each row of items that costs `most` at the most, or is one item."""
    totals, first = starts_of(costs), 0
    while first < len(costs):
        end = max(first + 1, int(np.searchsorted(totals, totals[first] + most, "right")) - 1)
        yield first, end
        first = end


class _Row(NamedTuple):
    block: Block
    # By piece.
    cell_numbers: Ints  # the bucket times the number of files, plus the file
    lengths: Ints
    records: Ints


class Buckets:
    def __init__(
        self, layout: Layout, spool: Spool, threads: Threads, count: int, piece_bytes: int
    ) -> None:
        """A file's IV is cut into pieces of about `piece_bytes` at the most."""
        self._layout = layout
        self._spool = spool
        self._threads = threads
        self._count = count
        self._piece_bytes = piece_bytes
        self._assigner: Assigner | None = None
        self._choosing_bounds = threading.Lock()
        self._rows: dict[tuple[int, int], _Row] = {}  # The key is a round, and a number in it.
        self._files = 1

    def add(self, round_number: int, lengths: Ints, data: Bytes) -> None:
        """Keep a copy of one round's IVs, which lie end to end in order of file."""
        self._files = len(lengths)
        if self._count == 1 or not len(data):
            rows = [self._row(data, lengths)]
        else:
            self._bounds(data)  # They are best chosen from the whole round.
            shares = max(self._threads.count, ceil(len(data) / _MOST_DEALT_BYTES))
            sizes, _ = self._layout.chunks(data, ceil(len(data) / shares))
            file_starts = starts_of(lengths)

            def deal_some(ends: tuple[int, int]) -> _Row:
                return self._row(data[slice(*ends)], np.diff(file_starts.clip(*ends)))

            rows = self._threads.each(deal_some, pairwise(starts_of(sizes).tolist()))
        self._rows |= {(round_number, number): row for number, row in enumerate(rows)}

    def add_batch(self, round_number: int, number: int, data: Bytes) -> None:
        """Keep a copy of some records of the only file. Threads may call it in any order."""
        self._rows[round_number, number] = self._row(data, np.array([len(data)], np.int64))

    @property
    def records(self) -> int:
        return sum(int(row.records.sum()) for row in self._rows.values())

    def take_all(self) -> Pieces:
        self._spool.drop_buffers()
        rows = [self._rows.pop(key) for key in sorted(self._rows)]
        rows = rows or [self._row(np.empty(0, np.uint8), np.zeros(1, np.int64))]
        cell_numbers = np.concatenate([row.cell_numbers for row in rows])
        order = np.argsort(cell_numbers, kind="stable")
        return Pieces(
            blocks=[row.block for row in rows],
            buckets=cell_numbers[order] // self._files,
            block_numbers=np.repeat(np.arange(len(rows)), [len(row.cell_numbers) for row in rows])[
                order
            ],
            offsets=np.concatenate([starts_of(row.lengths)[:-1] for row in rows])[order],
            lengths=np.concatenate([row.lengths for row in rows])[order],
            records=np.concatenate([row.records for row in rows])[order],
        )

    def _row(self, data: Bytes, lengths: Ints) -> _Row:
        """`lengths` says how much of the data is of each file."""

        def keep_as_they_come(target: Bytes) -> tuple[Ints, Ints]:
            np.copyto(target, data)
            counted = lengths * (lengths <= self._piece_bytes)  # `_cut` counts the others.
            return lengths, self._layout.count(Spans([data], starts_of(lengths)[:-1], counted))

        def deal(target: Bytes) -> tuple[Ints, Ints]:
            assignment = self._bounds(data).assign(data, lengths)
            assignment.scatter(target)
            return assignment.sizes.T.ravel(), assignment.records.T.ravel()

        return self._store(len(data), deal if self._count > 1 and len(data) else keep_as_they_come)

    def _bounds(self, data: Bytes) -> Assigner:
        with self._choosing_bounds:
            self._assigner = self._assigner or self._dividing_evenly(data)
            return self._assigner

    def _dividing_evenly(self, data: Bytes) -> Assigner:
        """The first data to come sets them. If the rest differs, some buckets are too large."""
        sizes, _ = self._layout.chunks(data, len(data) // (self._count * _SAMPLES_FOR_A_BUCKET))
        starts = starts_of(sizes)[:-1].tolist()
        keys = [self._layout.key(data[start:])[:MAX_SPLITTER_BYTES] for start in starts]
        keys.sort(key=cmp_to_key(self._layout.compare))
        chosen = [keys[len(keys) * bucket // self._count] for bucket in range(1, self._count)]
        # At position 0, a splitter has all of its key above it.
        return Assigner(self._layout, [(key, 0) for key in dict.fromkeys(chosen)])

    def _store(self, size: int, fill: Callable[[Bytes], tuple[Ints, Ints]]) -> _Row:
        """`fill` returns the bytes and the records that it has written for each bucket and file."""
        columns: list[Ints] = []
        block = self._spool.store(size, lambda data: columns.extend(self._cut(data, *fill(data))))
        return _Row(block, *columns)

    def _cut(self, data: Bytes, lengths: Ints, counts: Ints) -> tuple[Ints, Ints, Ints]:
        """The cell, length and records of each piece."""
        starts = starts_of(lengths)
        small = np.flatnonzero((lengths > 0) & (lengths <= self._piece_bytes))
        tables = [np.stack([small, lengths[small], counts[small]])]
        for cell in np.flatnonzero(lengths > self._piece_bytes).tolist():
            whole = data[starts[cell] : starts[cell + 1]]
            sizes, records = self._layout.chunks(whole, self._piece_bytes)
            tables.append(np.stack([np.full(len(sizes), cell), sizes, records]))
        table = np.hstack(tables)
        cell_numbers, sizes, records = table[:, np.argsort(table[0], kind="stable")]
        return cell_numbers, sizes, records
