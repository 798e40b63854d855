"""Ranges of positions, laid end to end."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate


class JoinedRanges:
    def __init__(self, ranges: Iterable[range]) -> None:
        self._ranges = [one for one in ranges if one]
        self._starts = list(accumulate(map(len, self._ranges), initial=0))

    def __len__(self) -> int:
        return self._starts[-1]

    def overlaps(self, start: int, stop: int) -> Iterator[tuple[int, range]]:
        """Each range that has some of these places in the whole: its index, and the offsets."""
        for index in range(bisect_right(self._starts, start) - 1, len(self._ranges)):
            first = self._starts[index]
            if not (
                offsets := range(len(self._ranges[index]))[
                    max(start - first, 0) : max(stop - first, 0)
                ]
            ):
                return
            yield index, offsets

    def cut(self, start: int, stop: int) -> list[range]:
        """The positions that stand at these places in the whole."""
        return [
            self._ranges[index][offsets.start : offsets.stop]
            for index, offsets in self.overlaps(start, stop)
        ]
