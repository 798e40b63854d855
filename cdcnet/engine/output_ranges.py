"""Where each worker's sorted records go in the output, if that depends on the other workers.

A worker's first key may also be the last of the worker before, and a part of the output may start
there. So each worker reports its `SortedRange`, and gets its `OutputRange` back.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes
from cdcnet.formats._records import Layout
from cdcnet.model.job import Partitioner
from cdcnet.model.records import OutputRange, SortedRange


def assign(
    sorted_ranges: Sequence[SortedRange], partitioner: Partitioner | None
) -> list[OutputRange]:
    """Both lists are by worker."""
    parts = partitioner.parts if partitioner and partitioner.rule == "count" else 1
    repeats, last_key = [], None
    for sorted_range in sorted_ranges:
        repeats.append(sorted_range.first_key is not None and sorted_range.first_key == last_key)
        last_key = sorted_range.last_key or last_key
    counts = [
        sorted_range.records - repeat
        for sorted_range, repeat in zip(sorted_ranges, repeats, strict=True)
    ]
    total, first, found = sum(counts), 0, []
    ends = np.array([-(-total * part // parts) for part in range(parts + 1)])
    for repeat, count in zip(repeats, counts, strict=True):
        in_each = np.diff(ends.clip(first, first + count))
        found.append(
            OutputRange(repeat, [(int(n), int(in_each[n])) for n in np.flatnonzero(in_each)])
        )
        first += count
    return found


def evenly(records: int, parts: range) -> OutputRange:
    """For a worker that has these parts to itself."""
    (own,) = assign([SortedRange(records)], Partitioner("count", len(parts)))
    return OutputRange(False, [(parts[part], count) for part, count in own.parts])


def by_part(
    layout: Layout, chunks: Iterable[Bytes], output_range: OutputRange
) -> Iterator[tuple[int, Iterator[Bytes]]]:
    """Each part's number, with this worker's chunks of it."""
    for part, some in groupby(_cut(layout, chunks, output_range), itemgetter(0)):
        if part is not None:
            yield part, map(itemgetter(1), some)


def _cut(
    layout: Layout, chunks: Iterable[Bytes], output_range: OutputRange
) -> Iterator[tuple[int | None, Bytes]]:
    """A record that is dropped belongs to no part."""
    due: deque[tuple[int | None, int]] = deque(output_range.parts)
    if output_range.drops_first:
        due.appendleft((None, 1))
    for chunk in chunks:
        left, taken, start = int(layout.count(Spans([chunk]))[0]), 0, 0
        ends = layout.ends(chunk) if left > due[0][1] else None
        while left:
            part, wanted = due.popleft()
            count = min(wanted, left)
            left, taken = left - count, taken + count
            end = len(chunk) if ends is None else int(ends[taken - 1])
            yield part, chunk[start:end]
            start = end
            if count < wanted:
                due.appendleft((part, wanted - count))
