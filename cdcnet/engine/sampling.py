"""Splitters that give each worker its share.

Each worker sorts a sample of its own and sends only quantiles, as a slow link would take longer
over the sample than over a small job.
"""

from collections.abc import Sequence
from functools import cmp_to_key
from typing import NamedTuple

import numpy as np
from numpy.random import default_rng

from cdcnet._records import Layout
from cdcnet._sort import order
from cdcnet.arrays import Ints, starts_of, view_of
from cdcnet.extents import ExtentReader
from cdcnet.formats.base import Format
from cdcnet.limits import MAX_SPLITTER_BYTES

_WINDOWS = 768
_WINDOW_WIDTHS = (1024, 12 * 1024)  # the wider is for long records
_ENOUGH_RECORDS = 3000
_QUANTILES = 256


class Splitter(NamedTuple):
    key: bytes
    position: int


class Point(NamedTuple):
    """A record that stands for `weight` mapped bytes."""

    key: bytes
    position: int
    weight: int


def _windows(ranges: Ints, width: int, seed: int) -> tuple[Ints, Ints]:
    """A window at a random place in each stratum: its start, and which range it lies in."""
    lengths = ranges[:, 1] - ranges[:, 0]
    starts = starts_of(lengths)
    total = int(starts[-1])
    if total <= 2 * _WINDOWS * width:
        counts = -(lengths // -width)
        which = np.repeat(np.arange(len(ranges)), counts)
        return ranges[which, 0] + width * (np.arange(len(which)) - starts_of(counts)[which]), which
    places = np.arange(_WINDOWS) * total // _WINDOWS
    places += default_rng(seed).integers(0, total // _WINDOWS - width, _WINDOWS)
    which = np.searchsorted(starts, places, "right") - 1
    return ranges[which, 0] + places - starts[which], which


def summarise(
    input_format: Format, reader: ExtentReader, ranges: Ints, worker: int, workers: int
) -> list[Point]:
    layout, total = input_format.layout, int((ranges[:, 1] - ranges[:, 0]).sum())
    for width in _WINDOW_WIDTHS:
        firsts, which = _windows(ranges, width, worker)
        stops = np.minimum(firsts + width, ranges[which, 1])
        bounds = np.column_stack([firsts, stops, ranges[which]]).tolist()
        samples = [input_format.sample(reader, range(a, b), range(c, d)) for a, b, c, d in bounds]
        data = memoryview(b"".join([view_of(keyed) for _, keyed in samples]))
        offsets, sizes = order(layout, data).T
        covered = int((stops - firsts).sum())
        if len(offsets) >= _ENOUGH_RECORDS or covered == total:
            break
    if not data:
        return []
    # Each worker takes other quantiles, so that together they are as fine as all of them.
    count = max(_QUANTILES, 4 * workers)
    marks = (np.arange(count) + (worker + 0.5) / workers) * len(data) / count
    chosen, repeats = np.unique(np.searchsorted(sizes.cumsum(), marks, "right"), return_counts=True)
    offsets = offsets[chosen]

    keyed_starts = starts_of(np.array([len(keyed) for _, keyed in samples]))
    window = np.searchsorted(keyed_starts, offsets, "right") - 1
    begins = np.array([start for start, _ in samples])[window]
    spans = np.maximum(stops[window] - begins, 1)
    positions = begins + (offsets - keyed_starts[window]) * spans // np.diff(keyed_starts)[window]
    weights = np.ceil(repeats * (total / covered) * len(data) / count * _QUANTILES).astype(np.int64)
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
