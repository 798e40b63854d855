"""Which worker makes each stretch of an epoch's permutation."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import partial
from itertools import accumulate, pairwise
from math import ceil
from typing import NamedTuple

import msgspec
import numpy as np
import trio

from cdcnet.base.arrays import Ints
from cdcnet.base.ranges import JoinedRanges
from cdcnet.engine.operations.dealt_order import DealtOrderSpec, keys_at, keys_of
from cdcnet.io.sinks.epoch import EpochFile, EpochSink
from cdcnet.model.job import Job, Partitioner, unpack


class Stretch(NamedTuple):
    positions: range
    workers: tuple[int, ...]  # Any of these may make it.


def _levelling(loads: Sequence[int], total: int) -> list[int]:
    """Where each worker's share of `total` starts, if they are to end up as level as they can."""
    lowest = accumulate(sorted(loads))
    level = min(Fraction(total + load, count) for count, load in enumerate(lowest, 1))
    shares = (max(level - load, Fraction(0)) for load in loads)
    return [0, *map(ceil, accumulate(shares))]


def deal(records: int, wanted: Iterable[Stretch], workers: int) -> list[tuple[int, int]]:
    """Cuts all the positions into stretches. Returns the start and the worker of each, in order.

    The shuffle moves every record, so those that no one wants fill up the workers that have least.
    Equal shares waste the least on padding.
    """
    by_workers: dict[tuple[int, ...], list[range]] = defaultdict(list)
    unwanted, end = [], 0
    for positions, able in sorted(wanted, key=lambda stretch: stretch.positions.start):
        by_workers[able].append(positions)
        unwanted.append(range(end, positions.start))
        end = positions.stop
    with_least_choice = sorted(by_workers.items(), key=lambda item: len(item[0]))
    unwanted.append(range(end, records))
    loads, dealt = [0] * workers, []
    for able, ranges in [*with_least_choice, (tuple(range(workers)), unwanted)]:
        joined = JoinedRanges(ranges)
        ends = _levelling([loads[worker] for worker in able], len(joined))
        for worker, (start, stop) in zip(able, pairwise(ends), strict=True):
            dealt += [(positions.start, worker) for positions in joined.cut(start, stop)]
            loads[worker] += stop - start
    return sorted(dealt)


def arrange(job: Job, nodes: Sequence[int]) -> tuple[Job, Ints]:
    """Returns an epoch's job for these workers, and their shares. It blocks."""
    epoch, check_cancelled = unpack(job.sink, [EpochSink], "sink"), trio.from_thread.check_cancelled
    numbers, everyone = {node: k for k, node in enumerate(nodes)}, tuple(range(len(nodes)))
    stretches = [
        Stretch(range(start, stop), tuple(numbers[n] for n in best if n in numbers) or everyone)
        for start, stop, best in epoch.wanted
    ]
    positions, workers = np.array(deal(epoch.records, stretches, len(nodes))).T
    chunks = partial(keys_of, epoch.seed, epoch.records, check_cancelled)
    # Equal keys cannot be parted, so a file may start a little before its stretch does.
    keys, starts = keys_at(chunks, epoch.records, positions)
    is_filled = np.diff(starts, append=epoch.records) > 0
    keys, starts, workers = keys[is_filled], starts[is_filled], workers[is_filled]
    counts = np.diff(starts, append=epoch.records)

    operation = DealtOrderSpec(epoch.seed, [0, *keys[1:].tolist()], workers.tolist(), len(nodes))
    files = _files(epoch, [*starts.tolist(), epoch.records])
    in_order = tuple(files[index] for index in np.argsort(workers, kind="stable").tolist())
    sink = msgspec.structs.replace(epoch, wanted=[], files=in_order)
    partitioner = Partitioner("count", len(in_order), tuple(file.records for file in in_order))
    shares = np.bincount(workers, counts, len(nodes)).astype(np.int64).clip(min=1)
    return msgspec.structs.replace(
        job, operation=operation.packed(), sink=sink.packed(), partitioner=partitioner
    ), shares


def _files(epoch: EpochSink, cuts: Sequence[int]) -> list[EpochFile]:
    every = JoinedRanges(range(*ends) for ends in pairwise(cuts))
    wanted = {index for one in epoch.wanted for index, _ in every.overlaps(one.start, one.stop)}
    return [
        EpochFile(start, stop - start, index in wanted)
        for index, (start, stop) in enumerate(pairwise(cuts))
    ]
