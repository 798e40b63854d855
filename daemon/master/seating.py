"""Which node plays which worker of a dataset's design, whatever has happened to the hosts list."""

from collections.abc import Sequence

import numpy as np

from cdcnet.base.arrays import Flags
from cdcnet.daemon.master.census import Whereabouts
from cdcnet.daemon.master.member import Member
from cdcnet.specs.dataset import Contents

VACANT = -1


def planned_holds(contents: Contents) -> Flags:
    """By file and seat."""
    holds = np.zeros((len(contents.files), len(contents.seats)), bool)
    for file in contents.files:
        holds[file.number, list(file.holders)] = True
    return holds


def seat(
    contents: Contents, found: Whereabouts, members: Sequence[Member], newcomers: bool
) -> list[int]:
    """The node in each seat. Those with no replica and no seat take one only as `newcomers`."""
    planned = planned_holds(contents).astype(float)
    held = found.holds[:, [member.node for member in members]].astype(float)
    common = planned.T @ held
    either = planned.sum(axis=0)[:, None] + held.sum(axis=0) - common
    likeness: list[list[float]] = (common / np.maximum(either, 1)).tolist()
    # What a folder holds counts most, as it may be a copy, or have been migrated on another line.
    fits = [
        ((alike, given.store == one.seat.store, given.address == one.seat.address), place, one.node)
        for place, given in enumerate(contents.seats)
        for alike, one in zip(likeness[place], members, strict=True)
        if newcomers or alike or given.store == one.seat.store
    ]
    nodes, seated = [VACANT] * len(contents.seats), set()
    for _, place, node in sorted(fits, key=lambda fit: fit[0], reverse=True):
        if nodes[place] == VACANT and node not in seated:
            nodes[place] = node
            seated.add(node)
    return nodes
