"""The ordinary shuffle: one file for each worker, and a group for each pair."""

from dataclasses import replace

import numpy as np

from cdcnet.coding.schemes.lmya import Lmya
from cdcnet.coding.schemes.model import Design
from cdcnet.coding.schemes.scheme import Figures, counted_figures
from cdcnet.model.design import DesignSpec


class Uncoded(Lmya):
    rule = "r = 1"
    follows_zones = True

    def accepts(self, workers: int, r: float) -> bool:
        return r == 1

    def accepts_shares(self, workers: int) -> bool:
        return workers == 3

    def figures(self, spec: DesignSpec) -> Figures:
        if spec.shares:
            return counted_figures(self.build(spec), spec.labels)
        return super().figures(spec)

    def build(self, spec: DesignSpec) -> Design:
        design = super().build(spec)
        if spec.shares is None:
            return design
        # The baseline for FLCD's K = 3 case: each worker maps half of what it would hold there.
        shares = np.array(spec.shares)
        lacked = shares.prod() // shares
        weights = lacked.sum() - lacked
        return replace(design, weights=weights // np.gcd.reduce(weights), shares=shares)
