"""More copies of a result, made by shuffling again with the parts dealt to other workers.

Copying a result sends all of it. A coded shuffle sends only the load L of it, and that stays the
same as long as each part goes to a worker of the same share.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cdcnet.base.arrays import Flags, Ints
from cdcnet.coding.schemes.model import Design
from cdcnet.model.design import NOBODY


class Deal(NamedTuple):
    workers: Ints  # Each part goes to one.
    is_useful: Flags  # A part's new copy is on another worker, and in another zone if it must be.


def deals(shares: Ints, zones: Ints, count: int) -> Iterator[Deal]:
    """Part k is on worker k at first. Each deal gives as many parts as it can another copy."""
    holds = np.eye(len(shares), dtype=bool)
    in_zone = zones[:, None] == np.unique(zones)
    for _ in range(count):
        zone_copies = holds.astype(np.int64) @ in_zone
        suits = ~holds & (zone_copies @ in_zone.T == zone_copies.min(axis=1, keepdims=True))
        workers = np.arange(len(shares))
        for share in np.unique(shares):
            alike = np.flatnonzero(shares == share)
            alike = alike[np.argsort(zones[alike], kind="stable")]
            turns = [np.roll(alike, -step) for step in range(len(alike))]
            workers[alike] = turns[int(np.argmax([suits[alike, turn].sum() for turn in turns]))]
        is_useful = suits[np.arange(len(shares)), workers]
        holds[is_useful, workers[is_useful]] = True
        yield Deal(workers, is_useful)


def deals_towards(goal: Flags) -> Iterator[Deal]:
    """`goal[k, w]` says that worker w is to have part k. A deal moves every part equally far."""
    parts, steps = np.arange(len(goal)), range(1, len(goal))
    turns = [Deal(np.roll(parts, -step), goal[parts, np.roll(parts, -step)]) for step in steps]
    return iter(sorted(turns, key=lambda deal: -deal.is_useful.sum()))


def renumbered(design: Design, workers: Ints) -> Design:
    """The same design, in which the worker that was `workers[k]` is number k, and makes part k."""
    # The padding, at index -1, becomes a number that sorts last.
    numbers = np.append(np.argsort(workers), design.workers)
    members = np.sort(numbers[design.members], axis=1)
    members[members == design.workers] = NOBODY
    return Design(design.routes[:, workers], members, design.weights, design.shares)
