"""How a placement lies over the zones, and a shuffle that keeps within them."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from cdcnet.base.arrays import Flags
from cdcnet.coding.schemes.adapt import pairs
from cdcnet.coding.schemes.model import HELD, Design, fitting
from cdcnet.model.design import Labels, whole_ratio


def zones_spanned(holds: Flags, labels: Labels) -> int:
    """By the holders of the least spread file. 0 where there are no zones."""
    if not labels.zones:
        return 0
    zones = np.array(labels.zones)
    return int(np.min(sum(holds[:, zones == zone].any(axis=1) for zone in np.unique(zones))))


def within_zones(design: Design, zones: Sequence[int], shares: Sequence[int]) -> Design:
    """The same placement with no coding: each IV comes from the receiver's zone where it can."""
    files, receivers = np.nonzero(~design.holds)
    holders, zone_of = design.holds[files], np.array(zones)
    near = holders & (zone_of[:, None] == zone_of)[receivers]
    able = np.where(near.any(axis=1, keepdims=True), near, holders)
    routes = np.full(design.holds.shape, HELD, np.int64)
    members, routes[files, receivers] = pairs(able, files, receivers, width=2)
    return Design(routes, members, design.weights, np.array(shares))


def shares_by_zone(shares: Sequence[int], labels: Labels) -> tuple[int, ...]:
    """Each zone's total follows its weight. Only coding has a use for more in a small zone."""
    zones, weights = labels.zones or (0,) * len(shares), labels.weights or (1,) * len(shares)
    weight_of, share_of = Counter[int](), Counter[int]()
    for zone, weight, share in zip(zones, weights, shares, strict=True):
        weight_of[zone] += weight
        share_of[zone] += share
    scaled = [Fraction(s * weight_of[z], share_of[z]) for z, s in zip(zones, shares, strict=True)]
    return fitting(whole_ratio(scaled))
