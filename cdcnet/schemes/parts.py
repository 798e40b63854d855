"""Where the parts of a partitioned dataset lie. It depends only on their number and the hosts."""

from collections.abc import Sequence

import numpy as np

from cdcnet.base.arrays import Ints, proportional_cuts
from cdcnet.schemes.model import Design


def part_bounds(parts: int, weights: Sequence[int], nodes: Sequence[int]) -> Ints:
    """The first part of each of the rising `nodes`, and then the number of parts.

    `weights` are those of all the listed workers, from node 1 on. The parts of one that is missing
    go to the next, so that no other part moves.
    """
    bounds = proportional_cuts(parts, np.array(weights, np.int64))[[0, *nodes]]
    bounds[-1] = parts
    return bounds


def owners_of(bounds: Ints) -> Ints:
    """The worker of each part."""
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


def with_files(design: Design, models: Ints, weights: Ints | None = None) -> Design:
    """A design whose file n has the holders and the groups of this design's file `models[n]`."""
    weights = np.ones(len(models), np.int64) if weights is None else weights.clip(min=1)
    return Design(design.routes[models], design.members, weights, design.shares)
