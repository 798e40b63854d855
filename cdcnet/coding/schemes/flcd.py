"""FLCD, from "FLCD: A Flexible Low Complexity Design of Coded Distributed Computing".

arXiv 2008.05631. Workers stand in rows. Every pick of one worker per row is both the holders of a
file and a group. Worker k holds a part p(k) of the input, and a share in proportion to
p(k)/(1 - p(k)) makes all the segments of a message equally long.

In the paper p is 1/d in a row of d. Here it follows the weights. For a fractional r, the last
row's parts sum to less than 1, and the rest is an empty slot: its picks have one worker fewer.
"""

from fractions import Fraction
from functools import reduce
from math import lcm, prod

import numpy as np

from cdcnet.coding.schemes.lmya import Lmya
from cdcnet.coding.schemes.model import HELD, Design, fitting
from cdcnet.coding.schemes.rows import deal, fullness_of_rows
from cdcnet.coding.schemes.scheme import Figures, Scheme, Traffic, figures_by_worker
from cdcnet.model.design import NO_LABELS, NOBODY, DesignSpec, whole_ratio

Row = dict[int, Fraction]  # the part of each slot; they sum to 1


def _rows(spec: DesignSpec) -> list[Row]:
    rows, weights = [], spec.weights
    for workers, fullness in zip(deal(spec), fullness_of_rows(spec.exact_r), strict=True):
        total = sum(weights[worker] for worker in workers)
        rows.append({worker: fullness * weights[worker] / total for worker in workers})
        if fullness < 1:
            rows[-1][NOBODY] = 1 - fullness
    return rows


def _parts(rows: list[Row]) -> list[Fraction]:
    """Returns each worker's part of the input."""
    parts = {member: part for row in rows for member, part in row.items() if member != NOBODY}
    return [parts[worker] for worker in sorted(parts)]


def _shares(rows: list[Row]) -> tuple[int, ...]:
    return fitting(whole_ratio([part / (1 - part) for part in _parts(rows)]))


def _figures_of_the_paper(workers: int, r: int) -> Figures:
    """For equal workers, in closed form, so that thousands of them are planned quickly."""
    f, long_rows = divmod(workers, r)
    in_long, in_short = long_rows * (f + 1), (r - long_rows) * f
    unit = lcm(f, f - 1) if long_rows else f - 1
    shares = (unit // f,) * in_long + (unit // (f - 1),) * in_short
    load = (f * f - f) / ((r - 1) * (f * (f + 1) - Fraction(workers, r)))
    picks, busiest = (f + 1) ** long_rows * f ** (r - long_rows), load / (r * f)
    most = Traffic(Fraction(1, f), busiest * (r - 1), busiest * (r - 1), busiest)
    held = (Fraction(1, f + 1),) * in_long + (Fraction(1, f),) * in_short
    return Figures(load, picks, picks, r, shares, held, load * (r - 1), most)


class Flcd(Scheme):
    rule = "2 <= r <= K/2, or K = 3 and r = 2"
    follows_zones = True

    def accepts(self, workers: int, r: float) -> bool:
        return 2 <= r <= workers / 2 or (workers, r) == (3, 2)

    def accepts_shares(self, workers: int) -> bool:
        return workers == 3

    def figures(self, spec: DesignSpec) -> Figures:
        if spec.workers == 3:
            return Lmya().figures(spec)
        if spec.labels == NO_LABELS and isinstance(spec.r, int):
            return _figures_of_the_paper(spec.workers, spec.r)
        rows = _rows(spec)
        parts, size, empty = _parts(rows), len(rows), rows[-1].get(NOBODY, Fraction(0))
        whole = sum(part / (1 - part) for part in parts)
        # A worker sends and receives p/whole. Each message serves all its group but the sender.
        shared_by_one = (1 - empty) / (size - 1) + (empty and empty / (size - 2))
        traffic = []
        for worker, part in enumerate(parts):
            per_copy = Fraction(1, size - 1) if empty and worker in rows[-1] else shared_by_one
            traffic.append(Traffic(part, part / whole, part / whole, part / whole * per_copy))
        zones = spec.labels.zones or ()
        unheld = [
            prod(sum(p for k, p in row.items() if k == NOBODY or zones[k] != zone) for row in rows)
            for zone in range(len(set(zones)))
        ]
        picks = prod(map(len, rows))
        return figures_by_worker(spec.labels, picks, picks, size, _shares(rows), traffic, unheld)

    def build(self, spec: DesignSpec) -> Design:
        if spec.workers == 3:
            return Lmya().build(spec)
        rows = _rows(spec)
        sizes = list(map(len, rows))
        files = np.arange(prod(sizes))
        picks = np.unravel_index(files, sizes)
        routes = np.empty((len(files), spec.workers), np.int64)
        for number, row in enumerate(rows):
            # Worker k gets a file from the group that is the file's pick with k put into its row.
            for position, worker in enumerate(member for member in row if member != NOBODY):
                moves = (position - picks[number]) * prod(sizes[number + 1 :])
                routes[:, worker] = np.where(moves == 0, HELD, files + moves)
        members = np.column_stack([np.array(list(r))[p] for r, p in zip(rows, picks, strict=True)])
        members.view(np.uint64).sort(axis=1)  # unsigned, so that NOBODY comes last
        ratios = [np.array(whole_ratio(list(row.values())), object) for row in rows]
        weights = fitting(reduce(np.multiply.outer, ratios).ravel().tolist())
        return Design(routes, members, np.array(weights), np.array(_shares(rows)))
