"""Konstantinidis and Ramamoorthy: files are the words of a parity code, groups the other picks."""

import numpy as np

from cdcnet.base.arrays import Ints
from cdcnet.coding.schemes.model import HELD, Design
from cdcnet.coding.schemes.rows import deal
from cdcnet.coding.schemes.scheme import Figures, Scheme, counted_figures, symmetric_figures
from cdcnet.model.design import DesignSpec, Labels


def _seated(spec: DesignSpec) -> Ints:
    """The workers row by row. Rows follow the zones as far as their equal sizes allow."""
    by_zone = DesignSpec(spec.scheme, spec.workers, spec.r, labels=Labels(zones=spec.labels.zones))
    return np.concatenate(deal(by_zone))


class Kr(Scheme):
    rule = "a whole r >= 2, and K/r is a whole number of 2 or more"

    def accepts(self, workers: int, r: float) -> bool:
        return isinstance(r, int) and r >= 2 and workers % r == 0 and workers // r >= 2

    def figures(self, spec: DesignSpec) -> Figures:
        r, row_size = spec.copies, spec.workers // spec.copies
        files = row_size ** (r - 1)
        figures = symmetric_figures(spec, files, files * (row_size - 1), r)
        if spec.labels.zones and figures.is_buildable:
            return counted_figures(self.build(spec), spec.labels)
        return figures

    def build(self, spec: DesignSpec) -> Design:
        r, row_size = spec.copies, spec.workers // spec.copies
        picks = np.stack(np.unravel_index(np.arange(row_size**r), (row_size,) * r), axis=1)
        excess = (picks[:, :-1].sum(axis=1) - picks[:, -1]) % row_size
        picks, excess = picks[excess != 0], excess[excess != 0]
        members = _seated(spec)[picks + row_size * np.arange(r)]
        # A file is numbered by all of its pick but the last row, which the parity fixes.
        strides = np.append(row_size ** np.arange(r - 2, -1, -1), 0)
        mended = (picks - excess[:, None]) % row_size
        files = (picks @ strides)[:, None] + (mended - picks) * strides
        routes = np.full((row_size ** (r - 1), spec.workers), HELD, np.int64)
        routes[files, members] = np.arange(len(members))[:, None]
        weights, shares = np.ones(len(routes), np.int64), np.ones(spec.workers, np.int64)
        return Design(routes, np.sort(members, axis=1), weights, shares)
