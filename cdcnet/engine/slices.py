"""Sorted runs as slices: ranges of keys that can each be sorted alone, by any thread.

run 0    a  c  f | g  k  …        A slice has the heads of the runs, up to the lowest key that
run 1    b  d    | h  i  …        any head ends with. Nothing that is still unread can come
run 2    e       | j  …           before that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes
from cdcnet.base.spool import Block
from cdcnet.engine._sort import cut_runs
from cdcnet.formats._records import Layout

_LEAST_READ_BYTES = 4096


@dataclass
class Slice:
    """Sorting its pieces stably gives the next range of the output."""

    pieces: list[Bytes] = field(default_factory=list)
    size: int = 0
    ends: dict[Block, int] = field(default_factory=dict)  # The slice takes each run up to here.

    def read(self) -> Spans:
        return Spans(self.pieces)


class _Run:
    head: Bytes  # what has been read and not yet taken

    def __init__(self, layout: Layout, block: Block, step: int) -> None:
        self._layout = layout
        self.block = block
        self.position = 0
        self._read(step)

    def take(self, size: int, step: int, most: int) -> Bytes:
        taken, self.head = self.head[:size], self.head[size:]
        self.position += size
        if not self._layout.starts_whole(self.head):
            # In input that was sorted already, one run goes on alone for a long way.
            self._read(max(step, min(2 * size, most)))
        elif not step * 3 // 4 <= len(self.head) <= step:
            self._read(step)
        return taken

    def _read(self, size: int) -> None:
        self.head = np.empty(0, np.uint8)
        while self.position < self.block.size and not self._layout.starts_whole(self.head):
            self.head, size = self.block.read(self.position, size), 2 * size


def slices(layout: Layout, blocks: Sequence[Block], slice_bytes: int) -> Iterator[Slice]:
    step = max(slice_bytes // len(blocks), _LEAST_READ_BYTES)
    runs = [_Run(layout, block, step) for block in blocks]
    gathered = Slice()
    while runs := [run for run in runs if len(run.head)]:
        taken = cut_runs(layout, Spans([run.head for run in runs]))
        for run, size in zip(runs, taken.tolist(), strict=True):
            if size:
                gathered.pieces.append(run.take(size, step, slice_bytes // 2))
                gathered.size += size
                gathered.ends[run.block] = run.position
        if 2 * gathered.size >= slice_bytes:
            yield gathered
            gathered = Slice()
    if gathered.size:
        yield gathered
