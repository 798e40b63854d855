"""Which worker makes each stretch of an epoch's permutation."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import accumulate, pairwise
from math import ceil
from typing import NamedTuple

from cdcnet.base.ranges import JoinedRanges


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
