"""Li, Maddah-Ali, Yu and Avestimehr: a file for every r-subset, a group for every (r+1)-subset."""

from itertools import chain, combinations
from math import comb

import numpy as np

from cdcnet.schemes.model import HELD, Design
from cdcnet.schemes.scheme import Figures, Scheme, symmetric_figures
from cdcnet.specs.design import DesignSpec


class Lmya(Scheme):
    rule = "1 <= r <= K"

    def accepts(self, workers: int, r: int) -> bool:
        return 1 <= r <= workers

    def figures(self, spec: DesignSpec) -> Figures:
        files = comb(spec.workers, spec.r)
        groups = files * (spec.workers - spec.r) // (spec.r + 1)
        return symmetric_figures(spec, files, groups, spec.r + 1)

    def build(self, spec: DesignSpec) -> Design:
        workers, r = spec.workers, spec.r
        files = comb(workers, r)
        subsets = chain.from_iterable(combinations(range(workers), r + 1))
        members = np.fromiter(subsets, np.int64).reshape(-1, r + 1)
        # A subset's file is its colexicographic rank, the sum of C(member, place) from place 1.
        # No term of a rank exceeds the number of files, so the rest are clipped to fit int64.
        choose = np.array(
            [
                [min(comb(worker, place), files) for place in range(r + 2)]
                for worker in range(workers)
            ]
        )
        places = np.arange(r + 1)
        staying, shifted = choose[members, places + 1], choose[members, places]
        before = staying.cumsum(axis=1) - staying
        after = shifted.sum(axis=1, keepdims=True) - shifted.cumsum(axis=1)
        routes = np.full((files, workers), HELD, np.int64)
        routes[before + after, members] = np.arange(len(members))[:, None]
        return Design(routes, members, np.ones(files, np.int64), np.ones(workers, np.int64))
