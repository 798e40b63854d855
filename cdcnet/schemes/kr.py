"""Konstantinidis and Ramamoorthy: files are the words of a parity code, groups the other picks."""

import numpy as np

from cdcnet.schemes.model import HELD, Design
from cdcnet.schemes.scheme import Figures, Scheme, symmetric_figures
from cdcnet.specs.design import DesignSpec


class Kr(Scheme):
    rule = "r >= 2, and K/r is a whole number of 2 or more"

    def accepts(self, workers: int, r: int) -> bool:
        return r >= 2 and workers % r == 0 and workers // r >= 2

    def figures(self, spec: DesignSpec) -> Figures:
        row_size = spec.workers // spec.r
        files = row_size ** (spec.r - 1)
        return symmetric_figures(spec, files, files * (row_size - 1), spec.r)

    def build(self, spec: DesignSpec) -> Design:
        r, row_size = spec.r, spec.workers // spec.r
        picks = np.stack(np.unravel_index(np.arange(row_size**r), (row_size,) * r), axis=1)
        excess = (picks[:, :-1].sum(axis=1) - picks[:, -1]) % row_size
        picks, excess = picks[excess != 0], excess[excess != 0]
        members = picks + row_size * np.arange(r)
        # A file is numbered by all of its pick but the last row, which the parity fixes.
        strides = np.append(row_size ** np.arange(r - 2, -1, -1), 0)
        mended = (picks - excess[:, None]) % row_size
        files = (picks @ strides)[:, None] + (mended - picks) * strides
        routes = np.full((row_size ** (r - 1), spec.workers), HELD, np.int64)
        routes[files, members] = np.arange(len(members))[:, None]
        return Design(
            routes, members, np.ones(len(routes), np.int64), np.ones(spec.workers, np.int64)
        )
