"""What --unique and --parts do to a worker's sorted records.

Both need to know of the other workers' records: the first key here may end the worker before, and
a part may start there. So each worker tells the master its
`SortedRange`, and gets its `OutputRange` back.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np
import xxhash

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes
from cdcnet.base.spool import Block, Spool
from cdcnet.formats._records import Layout
from cdcnet.specs.records import OutputRange, SortedRange


def first_of_each_key(
    layout: Layout, chunks: Iterable[Bytes], spool: Spool
) -> tuple[SortedRange, Iterator[Bytes]]:
    """They wait in the spool, as only the last chunk shows how many there are."""
    blocks: deque[Block] = deque()
    records, first_key, last_key = 0, None, None
    for chunk in chunks:
        first_key = layout.key(chunk) if first_key is None else first_key
        kept, count, last_key = layout.without_repeats(chunk, last_key)
        if count:
            blocks.append(spool.store(len(kept), partial(np.copyto, src=kept)))
            records += count

    def read() -> Iterator[Bytes]:
        while blocks:
            block = blocks.popleft()
            yield block.read(0, block.size).copy()
            block.release(block.size)

    if first_key is None or last_key is None:
        return SortedRange(0), read()
    return SortedRange(records, *map(xxhash.xxh3_128_digest, (first_key, last_key))), read()


def places(sorted_ranges: Sequence[SortedRange], parts: int) -> list[OutputRange]:
    """For the workers in order. The parts' numbers of records differ by one at the most."""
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


def by_part(
    layout: Layout, chunks: Iterable[Bytes], place: OutputRange
) -> Iterator[tuple[int, Iterator[Bytes]]]:
    """Each part's number, with this worker's chunks of it."""
    for part, some in groupby(_cut(layout, chunks, place), itemgetter(0)):
        if part is not None:
            yield part, map(itemgetter(1), some)


def _cut(
    layout: Layout, chunks: Iterable[Bytes], place: OutputRange
) -> Iterator[tuple[int | None, Bytes]]:
    """A record that is dropped belongs to no part."""
    due: deque[tuple[int | None, int]] = deque(place.parts)
    if place.drops_first:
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
