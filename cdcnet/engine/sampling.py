"""Splitters that give each worker its share.

Each worker sorts a sample of its own and sends only quantiles, as a slow link would take longer
over the sample than over a small job.
"""

from collections.abc import Sequence
from functools import cmp_to_key
from typing import NamedTuple

import numpy as np

from cdcnet._records import Layout
from cdcnet._sort import order
from cdcnet.arrays import Ints, starts_of, view_of
from cdcnet.extents import ExtentReader
from cdcnet.formats.base import Format
from cdcnet.limits import MAX_SPLITTER_BYTES

_WINDOWS = 768
_WINDOW_BYTES = 1024
_QUANTILES = 256


class Splitter(NamedTuple):
    key: bytes
    position: int


class Point(NamedTuple):
    """A record that stands for `weight` mapped bytes."""

    key: bytes
    position: int
    weight: int


def _windows(ranges: Ints, width: int, seed: int) -> tuple[list[tuple[int, int]], float]:
    """A window at a random place in each stratum of the ranges, and the bytes that a byte stands for."""
    starts = starts_of(ranges[:, 1] - ranges[:, 0])
    total = int(starts[-1])
    if total <= 2 * _WINDOWS * width:
        steps = ((at, end) for start, end in ranges.tolist() for at in range(start, end, width))
        return [(at, min(at + width, end)) for at, end in steps], 1.0
    stratum = total // _WINDOWS
    places = np.arange(_WINDOWS) * total // _WINDOWS
    places += np.random.default_rng(seed).integers(0, stratum - width, _WINDOWS)
    which = np.searchsorted(starts, places, "right") - 1
    begins = ranges[which, 0] + places - starts[which]
    ends = np.minimum(begins + width, ranges[which, 1])
    return list(zip(begins.tolist(), ends.tolist(), strict=True)), total / int(
        (ends - begins).sum()
    )


def summarise(
    input_format: Format, reader: ExtentReader, ranges: Ints, worker: int, workers: int
) -> list[Point]:
    windows, scale = _windows(ranges, _WINDOW_BYTES, worker)
    samples = [input_format.sample(reader, start, end) for start, end in windows]
    data = memoryview(b"".join([view_of(keyed) for _, keyed in samples]))
    if not data:
        return []
    layout = input_format.layout
    offsets, sizes = order(layout, data).T
    # Each worker takes other quantiles, so that together they are as fine as all of them.
    count = max(_QUANTILES, 4 * workers)
    marks = (np.arange(count) + (worker + 0.5) / workers) * len(data) / count
    chosen, repeats = np.unique(np.searchsorted(sizes.cumsum(), marks, "right"), return_counts=True)
    offsets = offsets[chosen]

    keyed_starts = starts_of(np.array([len(keyed) for _, keyed in samples]))
    window = np.searchsorted(keyed_starts, offsets, "right") - 1
    begins = np.array([start for start, _ in samples])[window]
    spans = np.maximum(np.array(windows)[window, 1] - begins, 1)
    positions = begins + (offsets - keyed_starts[window]) * spans // np.diff(keyed_starts)[window]
    weights = np.ceil(repeats * scale * len(data) / count * _QUANTILES).astype(np.int64)
    return [
        Point(layout.key(data[offset:])[:MAX_SPLITTER_BYTES], position, weight)
        for offset, position, weight in np.stack([offsets, positions, weights], axis=1).tolist()
    ]


def splitters(layout: Layout, points: Sequence[Point], shares: Ints) -> list[Splitter]:
    def compare(left: Point, right: Point) -> int:
        return layout.compare(left.key, right.key) or left.position - right.position

    ordered = sorted(points, key=cmp_to_key(compare)) or [Point(b"\0\0", 0, 1)]
    weights = np.array([point.weight for point in ordered], np.float64)
    middles = weights.cumsum() - weights / 2
    chosen = np.searchsorted(middles, shares.cumsum()[:-1] / shares.sum() * weights.sum())
    return [Splitter(*ordered[min(index, len(ordered) - 1)][:2]) for index in chosen]
