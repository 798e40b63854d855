"""A worker's IVs, collected round by round and then sorted within its memory.

Runs are cut from the IVs in order of (file, round), which is the order of the input. Sorting each
run stably and giving ties to the earlier run then makes the whole sort stable.
"""

import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Ints, starts_of
from cdcnet.base.limits import MIB
from cdcnet.engine import _sort
from cdcnet.engine.spool import Block, Spool
from cdcnet.formats._records import Layout

_EXPECTATION_MARGIN = 1.04
_MERGED_BYTES = MIB
_LEAST_READ_BYTES = 16 * 1024


@dataclass(frozen=True)
class _Round:
    block: Block
    lengths: Ints  # by file
    records: Ints


class Sorter:
    def __init__(self, layout: Layout, spool: Spool, workspace_bytes: int) -> None:
        self._layout = layout
        self._spool = spool
        self._workspace_bytes = workspace_bytes
        self._rounds: dict[int, _Round] = {}
        self._target = np.empty(0, np.uint8)
        self.size = 0

    def add(self, round_number: int, lengths: Ints, fill: Callable[[Bytes], None]) -> None:
        """Keep one round's IVs, which `fill` writes in order of file."""
        starts, records = starts_of(lengths), np.empty_like(lengths)

        def fill_and_count(target: Bytes) -> None:
            fill(target)
            records[:] = self._layout.count(Spans([target], starts[:-1], lengths))

        block = self._spool.store(int(starts[-1]), fill_and_count)
        self._rounds[round_number] = _Round(block, lengths, records)
        self.size += block.size

    def expect(self, size: int) -> None:
        """Fault in the memory for sorting about this many bytes, while the link is still busy."""
        if size <= self._workspace_bytes:
            self._target = np.empty(int(size * _EXPECTATION_MARGIN), np.uint8)
            self._target[:: mmap.PAGESIZE] = 0

    def sorted_chunks(self, check_cancelled: Callable[[], None]) -> Iterator[Bytes]:
        target, self._target = self._target, np.empty(0, np.uint8)
        runs = []
        for spans in self._batches():
            check_cancelled()
            sort = partial(_sort.sort, self._layout, spans)
            if spans.total_bytes == self.size:
                target = (
                    target[: self.size]
                    if self.size <= len(target)
                    else np.empty(self.size, np.uint8)
                )
                sort(target)
                yield target
            else:
                target = self._target
                runs.append(self._spool.store(spans.total_bytes, sort))
            del spans, sort  # before the next batch is read
        if runs:
            yield from self._merge(runs)

    def _batches(self) -> Iterator[Spans]:
        """The IVs in order, as many at a time as can be sorted. Each is released after use."""
        rounds = [self._rounds.pop(number) for number in sorted(self._rounds)]
        lengths = np.stack([one.lengths for one in rounds], axis=1)
        records = np.stack([one.records for one in rounds], axis=1)
        pieces = np.flatnonzero(lengths)
        which, sizes = pieces % len(rounds), lengths.ravel()[pieces]
        offsets = (lengths.cumsum(axis=0) - lengths).ravel()[pieces]
        costs = starts_of(_sort.workspace_bytes(self._layout, sizes, records.ravel()[pieces]))
        first, done = 0, np.zeros(len(rounds), np.int64)
        while first < len(pieces):
            fitting = np.searchsorted(costs, costs[first] + self._workspace_bytes, "right") - 1
            batch = slice(first, max(first + 1, int(fitting)))
            # What a batch takes from each round is one range, which follows the last batch's.
            taken = np.bincount(which[batch], sizes[batch], len(rounds)).astype(np.int64)
            ranges = zip(rounds, done.tolist(), taken.tolist(), strict=True)
            yield Spans(
                [one.block.read(start, length) for one, start, length in ranges],
                offsets[batch] - done[which[batch]],
                sizes[batch],
                which[batch],
            )
            first, done = batch.stop, done + taken
            for one, offset in zip(rounds, done.tolist(), strict=True):
                one.block.release(offset)

    def _merge(self, runs: list[Block]) -> Iterator[Bytes]:
        """Yields one buffer again and again."""
        step = max(min(self._workspace_bytes // len(runs), 4 * MIB), _LEAST_READ_BYTES)
        merged = np.empty(_MERGED_BYTES, np.uint8)
        positions = [0] * len(runs)
        heads = [run.read(0, step) for run in runs]
        while runs:
            taken: list[int] = _sort.merge(self._layout, Spans(heads), merged).tolist()
            if total := sum(taken):
                yield merged[:total]
            starved = False
            for index in reversed(range(len(runs))):
                run, head = runs[index], heads[index][taken[index] :]
                position = positions[index] = positions[index] + taken[index]
                if position == run.size:
                    run.release(position)
                    del runs[index], heads[index], positions[index]
                    continue
                if not self._layout.starts_whole(head):
                    run.release(position)
                    head, starved = run.read(position, max(step, 2 * len(head))), True
                heads[index] = head
            if not (total or starved):
                merged = np.empty(2 * len(merged), np.uint8)  # a record is larger than it
