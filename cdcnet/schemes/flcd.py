"""FLCD, from "FLCD: A Flexible Low Complexity Design of Coded Distributed Computing".

arXiv 2008.05631. Workers stand in r rows. Every pick of one worker per row is both the holders of
a file and a group. A worker in a row of d gets d - 1 files from each of its groups, so a share
proportional to 1/(d - 1) makes all the segments of a message equally long.
"""

from dataclasses import replace
from fractions import Fraction
from math import lcm, prod

import numpy as np

from cdcnet.schemes.lmya import Lmya
from cdcnet.schemes.model import HELD, Design
from cdcnet.schemes.scheme import Figures, Scheme, counted_figures
from cdcnet.specs.design import DesignSpec


def _row_sizes(spec: DesignSpec) -> list[int]:
    short, long_rows = divmod(spec.workers, spec.r)
    return [short + 1] * long_rows + [short] * (spec.r - long_rows)


def _shares(rows: list[int]) -> tuple[int, ...]:
    unit = lcm(rows[0] - 1, rows[-1] - 1)
    long_workers = rows[0] * rows.count(rows[0])
    return (unit // (rows[0] - 1),) * long_workers + (unit // (rows[-1] - 1),) * (
        sum(rows) - long_workers
    )


def _three_workers(spec: DesignSpec) -> Design:
    """A file for each pair. The one that worker k lacks weighs 1/share(k)."""
    pairs = Lmya().build(spec)
    shares = np.array(spec.shares or (1, 1, 1))
    weights = (shares.prod() // shares)[pairs.holds.argmin(axis=1)]
    return replace(pairs, weights=weights // np.gcd.reduce(weights), shares=shares)


class Flcd(Scheme):
    rule = "2 <= r <= K/2, or K = 3 and r = 2"

    def accepts(self, workers: int, r: int) -> bool:
        return 2 <= r <= workers // 2 or (workers, r) == (3, 2)

    def accepts_shares(self, workers: int, r: int) -> bool:
        return workers == 3

    def figures(self, spec: DesignSpec) -> Figures:
        if spec.workers == 3:
            return counted_figures(_three_workers(spec))
        rows = _row_sizes(spec)
        f, shares, picks = rows[-1], _shares(rows), prod(rows)
        load = (f * f - f) / ((spec.r - 1) * (f * (f + 1) - Fraction(spec.workers, spec.r)))
        return Figures(
            load=load,
            files=picks,
            groups=picks,
            group_size=spec.r,
            shares=shares,
            plain_load=load * (spec.r - 1),
            busiest_receiver=Fraction(shares[-1] * (f - 1), sum(shares) * f),
            busiest_origin=load / (spec.r * f),
        )

    def build(self, spec: DesignSpec) -> Design:
        if spec.workers == 3:
            return _three_workers(spec)
        rows = _row_sizes(spec)
        files = np.arange(prod(rows))
        picks = np.stack(np.unravel_index(files, rows), axis=1)
        row_starts = np.cumsum([0, *rows[:-1]])
        row_of = np.repeat(np.arange(spec.r), rows)
        strides = np.array([prod(rows[row + 1 :]) for row in row_of])
        # Worker k gets a file from the group that is the file's pick with k put into its own row.
        moves = np.arange(spec.workers) - row_starts[row_of] - picks[:, row_of]
        routes = np.where(moves == 0, HELD, files[:, None] + moves * strides)
        return Design(routes, picks + row_starts, np.ones_like(files), np.array(_shares(rows)))
