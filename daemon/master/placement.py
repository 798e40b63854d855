"""Where the files of a job's input are, and how they get there."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import trio

from cdcnet import schemes
from cdcnet.base.arrays import Flags, Ints, proportional_cuts, starts_of
from cdcnet.base.errors import JobError, ProtocolError
from cdcnet.base.units import show_size
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.queue import Ticket
from cdcnet.formats import open_generator
from cdcnet.proto import messages
from cdcnet.schemes.model import Design
from cdcnet.specs.dataset import Contents, StoredFile
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.records import Extent


@dataclass
class Placement:
    spec: DesignSpec
    design: Design
    nodes: Sequence[int]  # the design's workers
    cuts: Ints
    source: list[Extent] | str  # shared files, or a folder in the workers' stores
    holds: Flags  # by file and worker: the replicas that are believed to be intact
    files: Sequence[StoredFile] = ()

    @property
    def has_replicas(self) -> bool:
        return isinstance(self.source, str)

    def survivors(self, crew: Crew) -> Ints:
        return np.flatnonzero([node in crew.links for node in self.nodes])

    def lost_files(self, crew: Crew) -> Ints:
        return np.flatnonzero(~self.holds[:, self.survivors(crew)].any(axis=1))

    def describe_loss(self, name: str, crew: Crew) -> JobError:
        lost = [self.files[number] for number in self.lost_files(crew).tolist()]
        holders = sorted({holder for file in lost for holder in file.holders})
        reasons = [
            crew.lost.get(node, f"the replica on worker {node} is missing or corrupt")
            for node in holders
        ]
        return JobError(
            f"dataset {name} has no intact replica of {len(lost)} of its {len(self.files)} files "
            f"({sum(file.size for file in lost):,} bytes, first file {lost[0].number}): "
            f"{'; '.join(reasons[:6])}. Bring one of those workers back, or put the data again"
        )

    async def take_stock(self, crew: Crew, scrub: bool) -> bool:
        """Ask which replicas are there; with `scrub`, check their hashes. True if some are gone."""
        folder = self.source
        if not isinstance(folder, str):
            return False
        workers = {self.nodes[worker]: worker for worker in self.survivors(crew).tolist()}

        def inventory(node: int) -> messages.Inventory:
            held = np.flatnonzero(self.holds[:, workers[node]])
            return messages.Inventory(
                folder, [self.files[number] for number in held.tolist()], scrub
            )

        before = int(self.holds.sum())
        for node, present in (await crew.ask(inventory, messages.Present, workers)).items():
            column = self.holds[:, workers[node]]
            if gone := int(column.sum()) - len(present.numbers):
                crew.note(
                    f"{crew.links[node].label} has {gone} missing or corrupt replicas; other "
                    "holders stand in until `cdcctl repair` restores them"
                )
                column[:] = np.isin(np.arange(len(column)), present.numbers)
        return int(self.holds.sum()) < before


async def of_dataset(contents: Contents) -> Placement:
    design = await trio.to_thread.run_sync(schemes.build, contents.design)
    if design.files != len(contents.files):
        raise JobError(
            f"the scheme {contents.design.scheme} has changed; get the dataset and put it again"
        )
    worker_of = {node: worker for worker, node in enumerate(contents.nodes)}
    holds = np.zeros_like(design.holds)
    for file in contents.files:
        holds[file.number, [worker_of[holder] for holder in file.holders]] = True
    cuts = starts_of(np.array([file.size for file in contents.files]))
    return Placement(
        contents.design, design, contents.nodes, cuts, contents.folder, holds, contents.files
    )


def _stored_files(
    design: Design, nodes: Sequence[int], cuts: Ints, hashes: Sequence[int]
) -> list[StoredFile]:
    rows = zip(np.diff(cuts).tolist(), hashes, design.holds, strict=True)
    return [
        StoredFile(number, size, digest, tuple(np.array(nodes)[held].tolist()))
        for number, (size, digest, held) in enumerate(rows)
    ]


async def _cut(ticket: Ticket, design: Design, size: int) -> Ints:
    reply = await ticket.client.call(messages.Cut(design.weights.tolist()), messages.Cuts)
    cuts = np.array(reply.cuts, np.int64)
    if len(cuts) != design.files + 1 or cuts[0] or cuts[-1] != size or (np.diff(cuts) < 0).any():
        raise ProtocolError("the client cut the input wrongly")
    return cuts


def _require_room(crew: Crew, design: Design, cuts: Ints) -> None:
    """Refuse at once what would only fill a disk and then fail."""
    needed: Counter[str] = Counter()
    for node, size in zip(crew.nodes, (np.diff(cuts) @ design.holds).tolist(), strict=True):
        needed[crew.facts[node].disk] += size
    for node in crew.nodes:
        fact = crew.facts[node]
        if needed[fact.disk] > fact.disk_free_bytes:
            raise JobError(
                f"not enough disk space on {crew.links[node].label}: the replicas need "
                f"{show_size(needed[fact.disk])} there, and {show_size(fact.disk_free_bytes)} is "
                "free; free some, lower r, or put the input under a --share folder"
            )


async def in_place(
    ticket: Ticket, crew: Crew, spec: DesignSpec, source: messages.Files
) -> Placement:
    design = await trio.to_thread.run_sync(schemes.build, spec)
    cuts = await _cut(ticket, design, source.size)
    return Placement(spec, design, crew.nodes, cuts, source.extents, design.holds.copy())


async def by_upload(
    ticket: Ticket, crew: Crew, spec: DesignSpec, source: messages.Files
) -> Placement:
    """The client sends each file to one holder, and the other holders fetch it from that one."""
    design = await trio.to_thread.run_sync(schemes.build, spec)
    nodes, folder = crew.nodes, ticket.new_folder()
    cuts = await _cut(ticket, design, source.size)
    _require_room(crew, design, cuts)
    firsts: list[int] = np.array(nodes)[design.first_holders].tolist()
    uploaded = await ticket.client.call(
        messages.Upload(folder, cuts.tolist(), firsts), messages.Hashes
    )
    files = _stored_files(design, nodes, cuts, uploaded.hashes)
    await copy(crew, folder, folder, files, [(first,) for first in firsts])
    return Placement(spec, design, nodes, cuts, folder, design.holds.copy(), files)


async def by_generation(
    ticket: Ticket, crew: Crew, spec: DesignSpec, name: str, source: messages.Generated
) -> Placement:
    design = await trio.to_thread.run_sync(schemes.build, spec)
    nodes, folder, record_bytes = crew.nodes, ticket.new_folder(), open_generator(name).record_bytes
    cuts = proportional_cuts(source.size // record_bytes, design.weights) * record_bytes
    _require_room(crew, design, cuts)
    held = {node: np.flatnonzero(design.holds[:, worker]) for worker, node in enumerate(nodes)}

    def request(node: int) -> messages.Generate:
        rows = np.stack([held[node], cuts[held[node]], cuts[held[node] + 1]], axis=1)
        return messages.Generate(folder, name, source.seed, rows.tolist())

    hashes = np.zeros(design.files, np.uint64)
    for node, reply in (await crew.ask(request, messages.Hashes)).items():
        hashes[held[node]] = np.array(reply.hashes, np.uint64)
    files = _stored_files(design, nodes, cuts, hashes.tolist())
    return Placement(spec, design, nodes, cuts, folder, design.holds.copy(), files)


async def copy(
    crew: Crew,
    source: str,
    target: str,
    files: Sequence[StoredFile],
    having: Sequence[tuple[int, ...]],
) -> int:
    """Each live holder that lacks a file fetches it from those `having` it. Returns how many."""
    wanted = defaultdict(list)
    for file, sources in zip(files, having, strict=True):
        for holder in file.holders:
            if sources and holder in crew.links and holder not in sources:
                wanted[holder].append(StoredFile(file.number, file.size, file.hash, sources))
    await crew.ask(lambda node: messages.Pull(source, target, wanted[node]), messages.Done, wanted)
    return sum(map(len, wanted.values()))
