"""Where the files of a job's input are. replication.py brings them there."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import trio

from cdcnet import schemes
from cdcnet.base.arrays import Flags, Ints, starts_of
from cdcnet.base.errors import JobError, ProtocolError
from cdcnet.base.text import counted
from cdcnet.daemon.master.datasets import slots
from cdcnet.daemon.master.datasets.locations import ReplicaLocations
from cdcnet.daemon.master.datasets.slots import VACANT
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.formats.base import Division
from cdcnet.proto import messages
from cdcnet.schemes import tables
from cdcnet.schemes.model import HELD, Design
from cdcnet.schemes.parts import with_files
from cdcnet.schemes.zones import zones_spanned
from cdcnet.sources.base import Source
from cdcnet.sources.replicas import ReplicaSource
from cdcnet.specs.dataset import Contents, Sending, StoredFile
from cdcnet.specs.design import DesignSpec, Labels
from cdcnet.specs.records import FormatSpec, LongRecords


@dataclass(frozen=True)
class Placement:
    spec: DesignSpec
    design: Design
    nodes: Sequence[int]  # the design's workers
    division: Division
    source: Source  # The holders read their files from this.
    holds: Flags  # By file and worker, it marks the replicas that are believed to be intact.
    # These two are set if the files are replicas in the workers' data folders.
    folder: str = ""
    files: Sequence[StoredFile] = ()  # Each has the nodes that are meant to hold it.
    is_dataset: bool = False
    is_preplaced: bool = False  # The files are no replicas, and yet only their holders have them.
    sending: Sending | None = None  # It says how the files came, if they came over the network.

    @classmethod
    def of_replicas(
        cls,
        spec: DesignSpec,
        design: Design,
        nodes: Sequence[int],
        holds: Flags,
        folder: str,
        files: Sequence[StoredFile],
        long_records: LongRecords,
    ) -> Self:
        sizes = [file.size for file in files]
        division = Division(starts_of(np.array(sizes)), long_records)
        source = ReplicaSource(sum(sizes), folder, sizes)
        return cls(spec, design, nodes, division, source, holds, folder, files)

    @property
    def is_everywhere(self) -> bool:
        """Whether any worker could read any file."""
        return not (self.files or self.is_preplaced)

    def survivors(self, workers: JobWorkers) -> Ints:
        """They are in the order of the hosts list, which a dataset's slots may not be."""
        in_order = np.argsort(self.nodes)
        return in_order[[self.nodes[worker] in workers.links for worker in in_order.tolist()]]

    def is_complete(self, workers: JobWorkers) -> bool:
        return bool(self.holds[:, self.survivors(workers)].any(axis=1).all())


def _with_more_workers(design: Design, count: int) -> Design:
    """With further workers that are in no group. `adapt` serves them through pairs."""
    if not count:
        return design
    routes = np.pad(design.routes, [(0, 0), (0, count)], constant_values=HELD)
    shares = np.pad(design.shares, (0, count), constant_values=design.shares.min())
    return Design(routes, design.members, design.weights, shares)


def _design_of(contents: Contents) -> Design:
    design = tables.unpack(contents.tables) if contents.tables else schemes.build(contents.design)
    if design.files != len(contents.files):
        raise JobError(
            f"the scheme {contents.design.scheme} has changed; get the dataset and put it again"
        )
    return design


async def of_dataset(
    contents: Contents, found: ReplicaLocations, workers: JobWorkers, wanted_nodes: Collection[int]
) -> Placement:
    """Together, the job's workers must have a replica of every file.

    The `wanted_nodes` take part even if they have none.
    """
    nodes = slots.assign(
        contents, found, [workers.members[n] for n in workers.nodes], newcomers=False
    )
    for slot, planned in enumerate(slots.planned_holds(contents).T):
        if nodes[slot] != VACANT and (gone := (planned & ~found.holds[:, nodes[slot]]).sum()):
            workers.note(
                f"{workers.links[nodes[slot]].label} has {gone} missing or corrupt replicas; other "
                "holders stand in until `cdcctl repair` restores them"
            )
    if VACANT in nodes and not workers.lost:
        workers.note(
            "a holder of the dataset is gone; others stand in until `cdcctl repair` is run"
        )
    while len(lacking := found.lacking_on([node for node in nodes if node != VACANT])):
        nodes.append(next(node for node in workers.nodes if found.holds[lacking[0], node]))
    nodes += [node for node in workers.nodes if node in wanted_nodes and node not in nodes]

    design = await trio.to_thread.run_sync(_design_of, contents)
    placed = Placement.of_replicas(
        contents.design,
        _with_more_workers(design, len(nodes) - design.workers),
        nodes,
        found.holds[:, nodes] & (np.array(nodes) != VACANT),
        contents.folder,
        contents.files,
        contents.long_records,
    )
    return replace(placed, is_dataset=True, sending=contents.sending)


def holds_for(design: Design, copies: int, labels: Labels) -> Flags:
    """The design's holders, and more until each file has its copies."""
    return topped_up(design, design.holds, np.full(design.files, copies), labels)


def topped_up(
    design: Design, holds: Flags, copies: Ints, labels: Labels, able: Flags | None = None
) -> Flags:
    """These holders, and more of the workers that are `able`, until each file has its `copies`.

    A copy goes to a zone that has fewest, and there to the worker that then stores least for its
    weight. Ties go to the worker that follows a holder.
    """
    workers = design.workers
    able = np.ones(workers, bool) if able is None else able
    holds, copies = holds & able, np.minimum(copies, able.sum())
    zones, weights = np.array(labels.zones or [0] * workers), np.array(labels.weights or 1)
    stored = design.weights @ holds
    for count in range(copies.max()):
        for file in np.flatnonzero((holds.sum(axis=1) == count) & (copies > count)):
            in_zone = np.bincount(zones, holds[file])[zones]
            distance = (np.arange(workers) - design.first_holders[file]) % workers
            level = (stored + design.weights[file]) / weights
            worker = np.lexsort([distance, level, in_zone, holds[file] | ~able])[0]
            holds[file, worker] = True
            stored[worker] += design.weights[file]
    return holds


def note_unmet_labels(workers: JobWorkers, placed: Placement) -> None:
    """For a placement that has just been made."""
    spec, copies = placed.spec, int(placed.holds.sum(axis=1).min())
    spanned = zones_spanned(placed.holds, spec.labels)
    if spanned < min(copies, len(set(spec.labels.zones or ()))):
        remedy = "give each zone two workers or more" if schemes.follows_zones(spec) else "use flcd"
        workers.note(f"some files have all their holders in {counted(spanned, 'zone')}; {remedy}")
    if spec.labels.weights and not spec.shares and len(set(placed.design.shares)) == 1:
        workers.note(f"{spec.scheme} gives all workers the same share, whatever their weights")


def stored_files(
    holds: Flags, nodes: Sequence[int], sizes: Sequence[int], hashes: Sequence[int]
) -> list[StoredFile]:
    return [
        StoredFile(number, size, digest, tuple(np.array(nodes)[held].tolist()))
        for number, (size, digest, held) in enumerate(zip(sizes, hashes, holds, strict=True))
    ]


async def divide(
    entry: QueueEntry,
    workers: JobWorkers,
    design: Design,
    source: Source,
    records: FormatSpec,
    samples: bool = False,
) -> tuple[Division, float]:
    """Cut the source into the design's files. If it `samples`, it also finds how they compress."""
    if division := source.divide(design.weights):
        return division, 1.0
    need = messages.CutInput(design.weights.tolist(), samples)
    if entry.is_detached:
        request = messages.CutSharedInput(source.packed(), records, need)
        reply = await workers.links[workers.nodes[0]].call(request, messages.InputCut)
    else:
        reply = await entry.wait_for(need, messages.InputCut)
    cuts = np.array(reply.cuts, np.int64)
    has_both_ends = len(cuts) == design.files + 1 and cuts[0] == 0 and cuts[-1] == source.size
    if not has_both_ends or (np.diff(cuts) < 0).any():
        raise ProtocolError("the client cut the input wrongly")
    return Division(cuts, reply.long_records), reply.compression


async def preplaced(
    workers: JobWorkers, spec: DesignSpec, source: Source, models: Ints, sizes: Ints
) -> Placement:
    built, nodes = await trio.to_thread.run_sync(schemes.build, spec), workers.hosts.workers
    if built.workers != len(nodes) or len(models) != len(sizes) or models.max() >= built.files:
        raise ProtocolError("the input was placed by another design")
    design, division = with_files(built, models, sizes), Division(starts_of(sizes))
    placed = Placement(spec, design, nodes, division, source, design.holds, is_preplaced=True)
    if not placed.is_complete(workers):
        raise JobError(f"some of the input is lost: {'; '.join(workers.lost.values())}")
    return placed


async def in_place(
    entry: QueueEntry, workers: JobWorkers, spec: DesignSpec, source: Source, records: FormatSpec
) -> Placement:
    design = await trio.to_thread.run_sync(schemes.build, spec)
    division, _ = await divide(entry, workers, design, source, records)
    return Placement(spec, design, workers.nodes, division, source, design.holds)
