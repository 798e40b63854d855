"""Li, Maddah-Ali, Yu and Avestimehr: a file for every r-subset, a group for every (r+1)-subset.

For unequal shares, a file weighs the product of its holders' shares. Every V(S,k) of a group is
then the product over all of S, so no message is padded. At K = 3 that is FLCD's special case.
"""

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain, combinations
from math import comb

import numpy as np

from cdcnet.coding.schemes.model import HELD, Design, fitting
from cdcnet.coding.schemes.scheme import (
    Figures,
    Scheme,
    Traffic,
    figures_by_worker,
    symmetric_figures,
)
from cdcnet.model.design import NO_LABELS, DesignSpec


def _sums_of_products(shares: Iterable[int], most: int) -> list[int]:
    """Returns, for each n up to `most`, the sum of the products of all n-subsets of shares."""
    sums = [1] + [0] * most
    for share in shares:
        for n in range(most, 0, -1):
            sums[n] += share * sums[n - 1]
    return sums


def _without(sums: list[int], shares: Iterable[int]) -> int:
    """The last of those sums, over the subsets that have none of these workers."""
    sums = list(sums)
    for share in shares:
        for n in range(1, len(sums)):
            sums[n] -= share * sums[n - 1]
    return sums[-1]


class Lmya(Scheme):
    rule = "a whole r from 1 to K"

    def accepts(self, workers: int, r: float) -> bool:
        return isinstance(r, int) and 1 <= r <= workers

    def accepts_shares(self, workers: int) -> bool:
        return True

    def figures(self, spec: DesignSpec) -> Figures:
        r, files = spec.copies, comb(spec.workers, spec.copies)
        groups = files * (spec.workers - r) // (r + 1)
        if spec.labels == NO_LABELS and not spec.shares:
            return symmetric_figures(spec, files, groups, r + 1)
        shares, zones = spec.shares or spec.weights, spec.labels.zones or ()
        sums = _sums_of_products(shares, r)

        def traffic_of(share: int) -> Traffic:
            lacked = Fraction(_without(sums, [share]), sums[r])
            received = lacked * share / sums[1]
            return Traffic(1 - lacked, received, received, received / r)

        by_share = {share: traffic_of(share) for share in set(shares)}
        unheld = [
            Fraction(_without(sums, (shares[k] for k, z in enumerate(zones) if z == zone)), sums[r])
            for zone in range(len(set(zones)))
        ]
        traffic = [by_share[share] for share in shares]
        return figures_by_worker(spec.labels, files, groups, r + 1, shares, traffic, unheld)

    def build(self, spec: DesignSpec) -> Design:
        workers, r = spec.workers, spec.copies
        files = comb(workers, r)
        subsets = chain.from_iterable(combinations(range(workers), r + 1))
        members = np.fromiter(subsets, np.int64).reshape(-1, r + 1)
        # A subset's file is its colexicographic rank, the sum of C(member, position), from 1.
        # No term of a rank exceeds the number of files, so the rest are clipped to fit int64.
        choose = np.array(
            [
                [min(comb(worker, position), files) for position in range(r + 2)]
                for worker in range(workers)
            ]
        )
        positions = np.arange(r + 1)
        staying, shifted = choose[members, positions + 1], choose[members, positions]
        before = staying.cumsum(axis=1) - staying
        after = shifted.sum(axis=1, keepdims=True) - shifted.cumsum(axis=1)
        routes = np.full((files, workers), HELD, np.int64)
        routes[before + after, members] = np.arange(len(members))[:, None]
        shares, weights = spec.shares or spec.weights, np.ones(files, np.int64)
        if len(set(shares)) > 1:
            holders = np.nonzero(routes == HELD)[1].reshape(files, r)
            weights = np.array(fitting(np.array(shares, object)[holders].prod(axis=1).tolist()))
        return Design(routes, members, weights, np.array(shares))
