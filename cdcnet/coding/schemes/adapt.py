"""Fit a design to the replicas that really exist."""

import numpy as np

from cdcnet.base.arrays import Flags, Ints
from cdcnet.coding.schemes.model import HELD, Design
from cdcnet.model.design import NOBODY


def adapt(design: Design, survivors: Ints, holds: Flags) -> Design:
    """The design for `survivors`, where `holds[n, i]` says that survivor i has file n.

    A group without its lost members still decodes, so it goes on. An IV that its group can no
    longer bring comes from one holder, through a pair. Every file needs a holder.
    """
    workers = len(survivors)
    if workers == design.workers and np.array_equal(holds, design.holds):
        return design
    # The lost, and the padding at index -1, become a number that sorts last.
    renumbered = np.full(design.workers + 1, workers)
    renumbered[survivors] = np.arange(workers)
    members = np.sort(renumbered[design.members], axis=1)
    members[members == workers] = NOBODY

    files, receivers = np.nonzero(~holds)
    groups = design.routes[files, survivors[receivers]]
    intact = groups != HELD
    group = members[groups[intact]]
    able = (
        holds[files[intact, None], group] | (group == NOBODY) | (group == receivers[intact, None])
    )
    intact[intact] = able.all(axis=1) & (group[:, 1] != NOBODY)

    stranded, to = files[~intact], receivers[~intact]
    pair_members, pair_of = pairs(holds[stranded], stranded, to, members.shape[1])
    groups[~intact] = len(members) + pair_of

    used, groups = np.unique(groups, return_inverse=True)
    routes = np.full(holds.shape, HELD, np.int64)
    routes[files, receivers] = groups
    all_members = np.concatenate([members, pair_members])
    return Design(routes, all_members[used], design.weights, design.shares[survivors])


def pairs(able: Flags, files: Ints, receivers: Ints, width: int) -> tuple[Ints, Ints]:
    """Groups of two, and each IV's among them. The workers `able` to send an IV take turns."""
    workers, turn = able.shape[1], (files + receivers) % able.sum(axis=1)
    senders = (able.cumsum(axis=1, dtype=np.int16) > turn[:, None]).argmax(axis=1)
    couples, pair_of = np.unique(
        np.minimum(senders, receivers) * workers + np.maximum(senders, receivers),
        return_inverse=True,
    )
    members = np.full((len(couples), width), NOBODY)
    members[:, 0], members[:, 1] = np.divmod(couples, workers)
    return members, pair_of
