"""Restore a dataset's design on the hosts that there are."""

from functools import partial

import msgspec
import numpy as np

from cdcnet.base.arrays import Flags
from cdcnet.base.errors import BadRecordError, JobError
from cdcnet.daemon.master.datasets import slots
from cdcnet.daemon.master.datasets.catalog import Catalog, describe_damage
from cdcnet.daemon.master.datasets.locations import ReplicaLocations, ReplicaLocator
from cdcnet.daemon.master.datasets.service import DatasetService
from cdcnet.daemon.master.datasets.slots import VACANT
from cdcnet.daemon.master.jobs.put import Putting
from cdcnet.daemon.master.placing.choosing import PlanChooser
from cdcnet.daemon.master.placing.kept_copies import by_node
from cdcnet.daemon.master.placing.network_probe import NetworkProbe
from cdcnet.daemon.master.placing.place import copy
from cdcnet.daemon.master.queue.entry import QueueEntry
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.io.sources.dataset import DatasetSource
from cdcnet.model.dataset import Contents
from cdcnet.model.options import Settings
from cdcnet.model.profile import DataProfile
from cdcnet.model.report import Repair
from cdcnet.model.requests import Put
from cdcnet.model.splits import DatasetVersion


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
    if contents.is_partitioned and assigned != workers.nodes:  # Parts go by the list's order.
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
    contents: Contents,
    found: ReplicaLocations,
    goal: Flags,
) -> int:
    folder, scratch, homes = contents.folder, entry.new_folder(), found.homes(workers.sources)
    lacking = (goal & ~found.holds)[:, workers.nodes] & np.array(
        [[bool(one.holders)] for one in homes]
    )
    copied = by_node(workers.nodes, lacking)
    wanted = {node: [(number, homes[number]) for number in copied[node]] for node in copied}
    await copy(workers, scratch, wanted, contents.sending.compress)
    await workers.ask(lambda node: workers[node].seal(scratch, folder, name), copied)
    for node, numbers in copied.items():
        locator.mended(workers.members[node], folder, numbers)
    return sum(map(len, copied.values()))


async def _repair_in_place(
    entry: QueueEntry, workers: JobWorkers, catalog: Catalog, locator: ReplicaLocator, name: str
) -> tuple[Repair, bool]:
    """It also returns whether the files do not suit these hosts, and have to be cut anew."""
    await catalog.reconcile(reread=True)
    if name in catalog.damaged():
        return Repair(name, 0, 1, [describe_damage(name)]), False
    contents = catalog.find(name)
    found = await locator.locate_dataset(contents, scrub=True)
    workers.drop_disconnected()
    nodes = slots.assign(
        contents, found.holds, [workers.members[n] for n in workers.nodes], newcomers=True
    )
    planned = slots.planned_holds(contents)
    goal = _by_node(planned, nodes, found)
    lost_files = found.lacking_on(list(workers.members))
    has_surplus = bool((found.holds & ~goal).any())
    needs_placing = not len(lost_files) and _needs_placing(contents, workers, nodes, has_surplus)

    # This is done also where it is to be placed anew, since that takes longer.
    restored = await _restore(entry, workers, locator, name, contents, found, goal)
    new_slots = tuple(
        given if node == VACANT else workers.members[node].slot
        for given, node in zip(contents.slots, nodes, strict=True)
    )
    if new_slots != contents.slots and not len(lost_files):
        reassigned = msgspec.structs.replace(contents, slots=new_slots)
        await catalog.commit(name, reassigned, "repair", contents.folder, entry.before_commit)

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
        notes.append(str(locator.describe_loss(name, contents, lost_files.tolist(), workers.lost)))
    return Repair(name, restored, missing, notes), needs_placing


async def _place_anew(
    entry: QueueEntry,
    workers: JobWorkers,
    datasets: DatasetService,
    network_probe: NetworkProbe,
    name: str,
) -> int:
    """Returns how many replicas it has made."""
    old = datasets.catalog.find(name)
    listed = len(workers.nodes) + len(workers.lost)
    if min(old.wanted_copies, len(workers.nodes)) < min(old.planned_copies, listed):
        raise JobError(
            f"placing dataset {name} anew would cost it a copy, so it is left as it was: "
            + "; ".join(workers.lost.values())
        )
    settings = Settings(compress="auto" if old.sending.compress else "none")
    chooser = PlanChooser(network_probe, settings, old.size, DataProfile(), only_places=True)
    source = DatasetSource(old.size, [DatasetVersion(name, old.folder)], keeps_design=False)
    request = Put(name, source.packed(), old.format, old.padding, settings, old.folder)
    put = Putting(datasets, chooser, entry, workers, request)
    try:
        await put.place_anew(
            old.wanted_design, old.wanted_copies, len(old.files) * old.is_partitioned, "repair"
        )
    except BadRecordError as error:
        raise error.located(source.describe(error.offset)) from None
    return put.replicas


async def repair(
    entry: QueueEntry,
    workers: JobWorkers,
    datasets: DatasetService,
    network_probe: NetworkProbe,
    name: str,
) -> Repair:
    in_place = partial(_repair_in_place, entry, workers, datasets.catalog, datasets.locator, name)
    first, needs_placing = await workers.retrying(in_place)
    if not needs_placing:
        return first
    anew = partial(_place_anew, entry, workers, datasets, network_probe, name)
    made = await workers.retrying(anew)
    last, _ = await workers.retrying(in_place)
    return msgspec.structs.replace(last, restored=made + last.restored)
