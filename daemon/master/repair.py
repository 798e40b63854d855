"""Restore a dataset's design on the hosts that there are."""

import msgspec
import numpy as np

from cdcnet.base.arrays import Flags
from cdcnet.daemon.master import placement, seating
from cdcnet.daemon.master.catalog import Catalog, describe_damage
from cdcnet.daemon.master.census import Census, Whereabouts
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.queue import Ticket
from cdcnet.daemon.master.seating import VACANT
from cdcnet.proto import messages
from cdcnet.specs.dataset import Contents
from cdcnet.specs.report import Repair


def _needs_placing(contents: Contents, crew: Crew, seated: list[int], has_surplus: bool) -> bool:
    """Files are cut for one design, so another number of workers, or other labels, need others."""
    live, listed = len(crew.links), len(crew.links) + len(crew.lost)
    if contents.planned_copies < min(contents.wanted_copies, live):
        return True
    if crew.lost:  # those that are down keep their seats, unless there are too many anyway
        return contents.design.workers > listed and live >= contents.wanted_copies
    if contents.design.workers != live or has_surplus:
        return True
    return crew.hosts.labels_of(seated) != contents.design.labels


def _by_node(planned: Flags, nodes: list[int], found: Whereabouts) -> Flags:
    """The planned replicas, by node and not by seat."""
    holds = np.zeros_like(found.holds)
    for place, node in enumerate(nodes):
        if node != VACANT:
            holds[:, node] = planned[:, place]
    return holds


async def _restore(
    ticket: Ticket,
    crew: Crew,
    census: Census,
    name: str,
    folder: str,
    found: Whereabouts,
    goal: Flags,
) -> int:
    # The sick and the master are sources too, but the last to be tried.
    sources = crew.nodes + [node for node in crew.members if node not in crew.links]
    having = [file.holders for file in found.located(sources)]
    files = Whereabouts(found.files, goal).located(crew.nodes)
    scratch = ticket.new_folder()
    copied = await placement.copy(crew, folder, scratch, files, having)
    await crew.ask(lambda _: messages.Seal(scratch, folder, name), messages.Done, copied)
    for node, its_files in copied.items():
        census.mended(crew.members[node], folder, [file.number for file in its_files])
    return sum(map(len, copied.values()))


async def repair(
    ticket: Ticket, crew: Crew, catalog: Catalog, census: Census, name: str
) -> messages.Repaired:
    await catalog.reconcile(reread=True)
    if name in catalog.damaged():
        return messages.Repaired(Repair(name, 0, 1, [describe_damage(name)]), needs_placing=False)
    contents = catalog.find(name)
    found = await census.locate_dataset(contents, scrub=True)
    crew.drop_disconnected()
    nodes = seating.seat(contents, found, [crew.members[n] for n in crew.nodes], newcomers=True)
    planned = seating.planned_holds(contents)
    goal = _by_node(planned, nodes, found)
    lost_files = found.lacking_on(list(crew.members))
    has_surplus = bool((found.holds & ~goal).any())
    needs_placing = not len(lost_files) and _needs_placing(contents, crew, nodes, has_surplus)

    # Also where it is to be placed anew, since that takes longer and needs the client.
    restored = await _restore(ticket, crew, census, name, contents.folder, found, goal)
    seats = tuple(
        given if node == VACANT else crew.members[node].seat
        for given, node in zip(contents.seats, nodes, strict=True)
    )
    if seats != contents.seats and not len(lost_files):
        reseated = msgspec.structs.replace(contents, seats=seats)
        await catalog.commit(name, reseated, "repair", contents.folder)

    short = len(contents.files) * max(contents.wanted_copies - contents.planned_copies, 0)
    missing = int(planned.sum() - (found.holds & goal).sum()) - restored + short
    notes = []
    if VACANT in nodes or short:
        notes = [
            f"{why}; start it, or a new host in its place, and repair again"
            for why in crew.lost.values()
        ]
    if short and not crew.lost:
        notes.append(
            f"dataset {name} was asked to have {contents.wanted_copies} copies, which needs as "
            "many workers; add some to the hosts list, or put it again with fewer"
        )
    if len(lost_files):
        notes.append(str(census.describe_loss(name, contents, lost_files, crew.lost)))
    return messages.Repaired(Repair(name, restored, missing, notes), needs_placing)
