"""A worker's IVs, collected round by round and then sorted within its memory, on all threads.

Runs are cut from the IVs in order of (file, round), which is the order of the input. Sorting each
run stably and giving ties to the earlier run then makes the whole sort stable.
"""

import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Ints, ThreadBuffer, starts_of
from cdcnet.base.limits import MIB
from cdcnet.base.spool import Block, Spool
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.engine import _sort
from cdcnet.engine.slices import Slice, slices
from cdcnet.formats._records import Layout, Tally

_EXPECTATION_MARGIN = 1.04
_PIECES_IN_A_RUN = 8  # at the least, so that runs come out near their greatest size
_LEAST_PIECE_BYTES = 4096
_SMALL_RUN_COST = 36 * MIB
_FEW_RUNS = 32
_COPIES_OF_A_SLICE = 6  # as it was read, while it is sorted, sorted, and on its way to the part


@dataclass(frozen=True)
class _Round:
    """Its block is a row of pieces: a file's IV, or some of a large one."""

    block: Block
    files: Ints
    lengths: Ints
    records: Ints


class _Batch(NamedTuple):
    """The pieces of one run. What it takes from each round's block is one range."""

    blocks: list[Block]
    starts: Ints
    ends: Ints
    # By piece.
    rounds: Ints
    offsets: Ints
    lengths: Ints

    def read(self) -> Spans:
        ranges = zip(self.blocks, self.starts.tolist(), self.ends.tolist(), strict=True)
        buffers = [block.read(start, end - start) for block, start, end in ranges]
        return Spans(buffers, self.offsets - self.starts[self.rounds], self.lengths, self.rounds)

    def release(self) -> None:
        for block, end in zip(self.blocks, self.ends.tolist(), strict=True):
            block.release(end)


class Sorter:
    def __init__(
        self, layout: Layout, spool: Spool, workspace_bytes: int, threads: Threads = ONE_THREAD
    ) -> None:
        self._layout = layout
        self._spool = spool
        self._threads = threads
        self._thread_bytes = workspace_bytes // threads.count
        self._rounds: dict[int, _Round] = {}
        self._target = np.empty(0, np.uint8)
        self._size = 0
        self.tally = Tally(layout)  # of the chunks so far

    def add(self, round_number: int, lengths: Ints, fill: Callable[[Bytes], None]) -> None:
        """Keep one round's IVs, which `fill` writes in order of file."""
        pieces: list[Ints] = []

        def fill_and_count(target: Bytes) -> None:
            fill(target)
            pieces.extend(self._pieces(target, lengths))

        block = self._spool.store(int(lengths.sum()), fill_and_count)
        self._rounds[round_number] = _Round(block, *pieces)
        self._size += block.size

    def expect(self, size: int) -> None:
        """Fault in the memory for sorting about this many bytes, while the link is still busy."""
        if size <= self._thread_bytes:
            self._target = np.empty(int(size * _EXPECTATION_MARGIN), np.uint8)
            self._target[:: mmap.PAGESIZE] = 0

    def sorted_chunks(
        self, chunk_bytes: int, check_cancelled: Callable[[], None]
    ) -> Iterator[Bytes]:
        """Whole records, about `chunk_bytes` at a time where the memory allows."""
        chunk_bytes = min(chunk_bytes, self._thread_bytes // _COPIES_OF_A_SLICE)
        self._spool.drop_buffers()
        batches = list(self._batches())
        if len(batches) == 1:
            chunks = self._sort_at_once(batches[0], chunk_bytes)
        else:
            chunks = self._merge(self._sort_runs(batches, check_cancelled), chunk_bytes)
        for chunk, tally in chunks:
            check_cancelled()
            self.tally.extend(tally)
            yield chunk

    def _pieces(self, data: Bytes, lengths: Ints) -> tuple[Ints, Ints, Ints]:
        """The file, length and records of each piece of a round's IVs."""
        piece_bytes = max(self._thread_bytes // _PIECES_IN_A_RUN // 2, _LEAST_PIECE_BYTES)
        starts = starts_of(lengths)
        small = np.flatnonzero((lengths > 0) & (lengths <= piece_bytes))
        counted = self._layout.count(Spans([data], starts[small], lengths[small]))
        tables = [np.stack([small, lengths[small], counted])]
        for file in np.flatnonzero(lengths > piece_bytes).tolist():
            sizes, records = self._layout.chunks(data[starts[file] : starts[file + 1]], piece_bytes)
            tables.append(np.stack([np.full(len(sizes), file), sizes, records]))
        table = np.hstack(tables)
        files, sizes, records = table[:, np.argsort(table[0], kind="stable")]
        return files, sizes, records

    def _batches(self) -> Iterator[_Batch]:
        """The pieces in the order of the input, as many at a time as a thread can sort."""
        rounds = [self._rounds.pop(number) for number in sorted(self._rounds)]
        order = np.argsort(np.concatenate([one.files for one in rounds]), kind="stable")
        which = np.repeat(np.arange(len(rounds)), [len(one.files) for one in rounds])[order]
        offsets = np.concatenate([starts_of(one.lengths)[:-1] for one in rounds])[order]
        lengths = np.concatenate([one.lengths for one in rounds])[order]
        records = np.concatenate([one.records for one in rounds])[order]
        costs = starts_of(_sort.workspace_bytes(self._layout, lengths, records))
        blocks, first, done = [one.block for one in rounds], 0, np.zeros(len(rounds), np.int64)
        run_cost = self._run_cost(int(costs[-1]))
        while first < len(order):
            fitting = np.searchsorted(costs, costs[first] + run_cost, "right") - 1
            some = slice(first, max(first + 1, int(fitting)))
            ends = done + np.bincount(which[some], lengths[some], len(rounds)).astype(np.int64)
            yield _Batch(blocks, done, ends, which[some], offsets[some], lengths[some])
            first, done = some.stop, ends

    def _run_cost(self, total: int) -> int:
        """The workspace for one run. Small runs sort faster, but many take longer to merge."""
        if total <= self._thread_bytes:
            return total
        return min(self._thread_bytes, max(_SMALL_RUN_COST, total // _FEW_RUNS))

    def _sort_at_once(self, batch: _Batch, chunk_bytes: int) -> Iterator[tuple[Bytes, Tally]]:
        target, self._target = self._target[: self._size], np.empty(0, np.uint8)
        if len(target) < self._size:
            target = np.empty(self._size, np.uint8)
        _sort.sort(self._layout, batch.read(), target)
        batch.release()
        lengths, _ = self._layout.chunks(target, chunk_bytes)
        return self._threads.map(self._tallied, np.split(target, lengths.cumsum()[:-1]))

    def _sort_runs(self, batches: list[_Batch], check_cancelled: Callable[[], None]) -> list[Block]:
        workspace = ThreadBuffer()

        def sort_run(batch: _Batch) -> Block:
            pieces = batch.read()
            fill = partial(_sort.sort, self._layout, pieces, workspace=workspace)
            return self._spool.store(pieces.total_bytes, fill)

        self._target, runs = np.empty(0, np.uint8), []
        for batch, run in zip(batches, self._threads.map(sort_run, batches), strict=True):
            check_cancelled()
            batch.release()
            runs.append(run)
        self._spool.drop_buffers()
        return runs

    def _merge(self, runs: list[Block], chunk_bytes: int) -> Iterator[tuple[Bytes, Tally]]:
        workspace = ThreadBuffer()

        def sort_slice(one: Slice) -> tuple[dict[Block, int], tuple[Bytes, Tally]]:
            target = np.empty(one.size, np.uint8)
            _sort.sort(self._layout, Spans(one.pieces), target, workspace)
            return one.ends, self._tallied(target)

        waiting = slices(self._layout, runs, chunk_bytes) if runs else ()
        for ends, tallied in self._threads.map(sort_slice, waiting):
            for run, end in ends.items():
                run.release(end)
            yield tallied

    def _tallied(self, chunk: Bytes) -> tuple[Bytes, Tally]:
        tally = Tally(self._layout)
        tally.add(chunk)
        return chunk, tally
