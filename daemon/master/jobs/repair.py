"""Restore a dataset's design on the hosts that there are."""

import msgspec
import numpy as np

from cdcnet.base.arrays import Flags
from cdcnet.daemon.master.datasets import slots
from cdcnet.daemon.master.datasets.catalog import Catalog, describe_damage
from cdcnet.daemon.master.datasets.locations import ReplicaLocations, ReplicaLocator
from cdcnet.daemon.master.datasets.slots import VACANT
from cdcnet.daemon.master.jobs import placement
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.proto import messages
from cdcnet.specs.dataset import Contents
from cdcnet.specs.report import Repair


def _needs_placing(
    contents: Contents, workers: JobWorkers, assigned: list[int], has_surplus: bool
) -> bool:
    """Files are cut for one design, so another number of workers, or other labels, need others."""
    live, listed = len(workers.links), len(workers.links) + len(workers.lost)
    if contents.planned_copies < min(contents.wanted_copies, live):
        return True
    if workers.lost:  # those that are down keep their slots, unless there are too many anyway
        return contents.design.workers > listed and live >= contents.wanted_copies
    if contents.design.workers != live or has_surplus:
        return True
    return workers.hosts.labels_of(assigned) != contents.design.labels


def _by_node(planned: Flags, nodes: list[int], found: ReplicaLocations) -> Flags:
    """The planned replicas, by node and not by slot."""
    holds = np.zeros_like(found.holds)
    for slot, node in enumerate(nodes):
        if node != VACANT:
            holds[:, node] = planned[:, slot]
    return holds


async def _restore(
    entry: QueueEntry,
    workers: JobWorkers,
    locator: ReplicaLocator,
    name: str,
    folder: str,
    found: ReplicaLocations,
    goal: Flags,
) -> int:
    # The sick and the master are sources too, but the last to be tried.
    sources = workers.nodes + [node for node in workers.members if node not in workers.links]
    having = [file.holders for file in found.located(sources)]
    files = ReplicaLocations(found.files, goal).located(workers.nodes)
    scratch = entry.new_folder()
    copied = await placement.copy(workers, folder, scratch, files, having)
    await workers.ask(lambda _: messages.Seal(scratch, folder, name), messages.Done, copied)
    for node, its_files in copied.items():
        locator.mended(workers.members[node], folder, [file.number for file in its_files])
    return sum(map(len, copied.values()))


async def repair(
    entry: QueueEntry, workers: JobWorkers, catalog: Catalog, locator: ReplicaLocator, name: str
) -> messages.Repaired:
    await catalog.reconcile(reread=True)
    if name in catalog.damaged():
        return messages.Repaired(Repair(name, 0, 1, [describe_damage(name)]), needs_placing=False)
    contents = catalog.find(name)
    found = await locator.locate_dataset(contents, scrub=True)
    workers.drop_disconnected()
    nodes = slots.assign(
        contents, found, [workers.members[n] for n in workers.nodes], newcomers=True
    )
    planned = slots.planned_holds(contents)
    goal = _by_node(planned, nodes, found)
    lost_files = found.lacking_on(list(workers.members))
    has_surplus = bool((found.holds & ~goal).any())
    needs_placing = not len(lost_files) and _needs_placing(contents, workers, nodes, has_surplus)

    # Also where it is to be placed anew, since that takes longer and needs the client.
    restored = await _restore(entry, workers, locator, name, contents.folder, found, goal)
    new_slots = tuple(
        given if node == VACANT else workers.members[node].slot
        for given, node in zip(contents.slots, nodes, strict=True)
    )
    if new_slots != contents.slots and not len(lost_files):
        reassigned = msgspec.structs.replace(contents, slots=new_slots)
        await catalog.commit(name, reassigned, "repair", contents.folder)

    short = len(contents.files) * max(contents.wanted_copies - contents.planned_copies, 0)
    missing = int(planned.sum() - (found.holds & goal).sum()) - restored + short
    notes = []
    if VACANT in nodes or short:
        notes = [
            f"{why}; start it, or a new host in its slot, and repair again"
            for why in workers.lost.values()
        ]
    if short and not workers.lost:
        notes.append(
            f"dataset {name} was asked to have {contents.wanted_copies} copies, which needs as "
            "many workers; add some to the hosts list, or put it again with fewer"
        )
    if len(lost_files):
        notes.append(str(locator.describe_loss(name, contents, lost_files, workers.lost)))
    return messages.Repaired(Repair(name, restored, missing, notes), needs_placing)
