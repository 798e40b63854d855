"""Which node plays which worker of a dataset's design, whatever has happened to the hosts list."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from cdcnet.base.arrays import Flags, Ints
from cdcnet.daemon.master.membership.member import Member
from cdcnet.model.dataset import Contents
from cdcnet.net.hosts import Hosts

VACANT = -1


def planned_holds(contents: Contents) -> Flags:
    """Tells, by file and slot, which replicas the design asks for."""
    holds = np.zeros((len(contents.files), len(contents.slots)), bool)
    for file in contents.files:
        holds[file.number, list(file.holders)] = True
    return holds


def planned_nodes(contents: Contents, hosts: Hosts) -> Ints:
    """Each file's holders, padded with VACANT. They do not depend on which nodes are up.

    A slot whose address has left the list goes to a worker that has none, in their order.
    """
    nodes = {address: node for node, address in enumerate(hosts.addresses)}
    seated = {nodes.get(slot.address) for slot in contents.slots}
    others = (node for node in hosts.workers if node not in seated)
    seats = [nodes.get(slot.address) or next(others, VACANT) for slot in contents.slots]
    rows = ([seats[slot] for slot in file.holders] for file in contents.files)
    return np.array(list(zip_longest(*rows, fillvalue=VACANT)), np.int64).T


def assign(
    contents: Contents, holds: Flags, members: Sequence[Member], newcomers: bool
) -> list[int]:
    """The node in each slot. Those with no replica and no slot take one only as `newcomers`."""
    planned = planned_holds(contents).astype(float)
    held = holds[:, [member.node for member in members]].astype(float)
    common = planned.T @ held
    either = planned.sum(axis=0)[:, None] + held.sum(axis=0) - common
    likeness: list[list[float]] = (common / np.maximum(either, 1)).tolist()
    # What a folder holds counts most, as it may be a copy, or have been migrated on another line.
    fits = [
        ((alike, given.store == one.slot.store, given.address == one.slot.address), slot, one.node)
        for slot, given in enumerate(contents.slots)
        for alike, one in zip(likeness[slot], members, strict=True)
        if newcomers or alike or given.store == one.slot.store
    ]
    nodes, assigned = [VACANT] * len(contents.slots), set()
    for _, slot, node in sorted(fits, key=lambda fit: fit[0], reverse=True):
        if nodes[slot] == VACANT and node not in assigned:
            nodes[slot] = node
            assigned.add(node)
    return nodes
