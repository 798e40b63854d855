"""A worker's IVs, collected round by round and then sorted within its memory, on all threads.

A small bucket is sorted at once. A large one is cut into runs, in the order of the input. Sorting
each run stably and giving ties to the earlier run then makes the whole sort stable.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from math import ceil

import numpy as np

from cdcnet.base.arrays import Buffer, Bytes, Ints, ThreadBuffer, view_of
from cdcnet.base.limits import MIB
from cdcnet.base.spool import Block, Spool
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.engine import _sort
from cdcnet.engine.buckets import Buckets, Forecast, Pieces, bucket_count, groups
from cdcnet.engine.slices import Slice, slices
from cdcnet.formats._records import Layout, Tally

_PIECES_IN_A_RUN = 16  # at the least, so that runs come out near their greatest size
_LEAST_PIECE_BYTES = 4096
_SMALL_RUN_COST = 36 * MIB
_FEW_RUNS = 32
_BATCHES_IN_A_WORKSPACE = 8
_COPIES_OF_A_SLICE = 6  # as it was read, while it is sorted, sorted, and on its way to the part

_Chunk = tuple[Bytes, Tally]


def _release(ends: dict[Block, int]) -> None:
    for block, end in ends.items():
        block.release(end)


class Sorter:
    def __init__(
        self,
        layout: Layout,
        spool: Spool,
        workspace_bytes: int,
        forecast: Forecast,
        threads: Threads = ONE_THREAD,
    ) -> None:
        self._layout = layout
        self._spool = spool
        self._threads = threads
        self._thread_bytes = workspace_bytes // threads.count
        self._slice_bytes = self._thread_bytes // _COPIES_OF_A_SLICE
        piece_bytes = max(self._thread_bytes // _PIECES_IN_A_RUN, _LEAST_PIECE_BYTES)
        count = bucket_count(forecast, self._slice_bytes)
        self._buckets = Buckets(layout, spool, threads, count, piece_bytes)
        # Larger batches leave fewer pieces to gather, and mapping one takes several times its size.
        self.batch_bytes = self._thread_bytes // _BATCHES_IN_A_WORKSPACE
        self.tally = Tally(layout)  # It counts the sorted chunks so far.

    def add(self, round_number: int, lengths: Ints, data: Bytes) -> None:
        """Keep a copy of one round's IVs, which lie end to end in order of file."""
        self._buckets.add(round_number, lengths, data)

    def add_batch(self, round_number: int, number: int, data: Buffer) -> None:
        """Keep a copy of one mapped batch, where a single file is the whole input."""
        self._buckets.add_batch(round_number, number, np.frombuffer(view_of(data), np.uint8))

    @property
    def records(self) -> int:
        """How many wait to be sorted."""
        return self._buckets.records

    def sorted_chunks(
        self, chunk_bytes: int, check_cancelled: Callable[[], None]
    ) -> Iterator[Bytes]:
        """Whole records, about `chunk_bytes` at a time where the memory allows."""
        for chunk, tally in self._chunks(min(chunk_bytes, self._slice_bytes), check_cancelled):
            check_cancelled()
            self.tally.extend(tally)
            yield chunk

    def _chunks(self, chunk_bytes: int, check_cancelled: Callable[[], None]) -> Iterator[_Chunk]:
        in_order = self._buckets.take_all().by_buckets(chunk_bytes)
        for are_small, some in groupby(in_order, lambda one: one.size <= self._slice_bytes):
            if are_small:
                yield from self._sort_slices(some, chunk_bytes)
            else:
                for bucket in some:
                    yield from self._sort_large(bucket, chunk_bytes, check_cancelled)

    def _sort_slices(self, waiting: Iterable[Slice | Pieces], chunk_bytes: int) -> Iterator[_Chunk]:
        """Each is a range of keys, and goes to one thread."""
        workspace = ThreadBuffer()

        def sort_slice(one: Slice | Pieces) -> tuple[dict[Block, int], list[_Chunk]]:
            target = np.empty(one.size, np.uint8)
            _sort.sort(self._layout, one.read(), target, workspace)
            return one.ends, list(map(self._tallied, self._split(target, chunk_bytes)))

        for ends, chunks in self._threads.map(sort_slice, waiting):
            _release(ends)
            yield from chunks

    def _sort_large(
        self, bucket: Pieces, chunk_bytes: int, check_cancelled: Callable[[], None]
    ) -> Iterator[_Chunk]:
        costs = _sort.workspace_bytes(self._layout, bucket.lengths, bucket.records)
        if costs.sum() <= self._thread_bytes:
            target = np.empty(bucket.size, np.uint8)
            _sort.sort(self._layout, bucket.read(), target)
            _release(bucket.ends)
            return self._threads.map(self._tallied, self._split(target, chunk_bytes))
        # Small runs sort faster, but many take longer to merge.
        run_cost = min(self._thread_bytes, max(_SMALL_RUN_COST, int(costs.sum()) // _FEW_RUNS))
        unsorted = [bucket.between(first, end) for first, end in groups(costs, run_cost)]
        runs = self._sort_runs(unsorted, check_cancelled)
        return self._sort_slices(slices(self._layout, runs, chunk_bytes), chunk_bytes)

    def _sort_runs(
        self, unsorted: list[Pieces], check_cancelled: Callable[[], None]
    ) -> list[Block]:
        workspace = ThreadBuffer()

        def sort_run(pieces: Pieces) -> Block:
            fill = partial(_sort.sort, self._layout, pieces.read(), workspace=workspace)
            return self._spool.store(pieces.size, fill)

        runs = []
        for pieces, run in zip(unsorted, self._threads.map(sort_run, unsorted), strict=True):
            check_cancelled()
            _release(pieces.ends)
            runs.append(run)
        self._spool.drop_buffers()
        return runs

    def _split(self, data: Bytes, chunk_bytes: int) -> list[Bytes]:
        """Evenly, as a chunk may become a row group."""
        count = round(len(data) / max(chunk_bytes, 1))
        if count <= 1:
            return [data]
        lengths, _ = self._layout.chunks(data, ceil(len(data) / count))
        return np.split(data, lengths.cumsum()[:-1])

    def _tallied(self, chunk: Bytes) -> _Chunk:
        tally = Tally(self._layout)
        tally.add(chunk)
        return chunk, tally
