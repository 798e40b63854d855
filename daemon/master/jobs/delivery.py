"""From the parts of a verified attempt to the job's sink."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xxhash

from cdcnet import schemes
from cdcnet.base.arrays import Flags, Ints
from cdcnet.base.errors import ProtocolError
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.jobs import object_output, placement, replication, shared_output, storing
from cdcnet.daemon.master.jobs.entry import KeptParts, QueueEntry
from cdcnet.daemon.master.jobs.placement import Placement
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.proto import messages
from cdcnet.proto.job_records import Commit
from cdcnet.schemes.parts import owners_of, with_files
from cdcnet.sinks import unpack_sink
from cdcnet.sinks.staged import ranges_by_file
from cdcnet.sources import unpack_source
from cdcnet.specs.dataset import Sending, StoredFile
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.records import FormatSpec, LongRecords, Piece, WrittenPart
from cdcnet.specs.worker_files import Home

_HASH_OF_NOTHING = xxhash.xxh3_64_intdigest(b"")


class Repeat(NamedTuple):
    """Copies of parts that another shuffle has made."""

    folder: str
    nodes: Mapping[int, int]  # Each of these parts is on that node.


@dataclass(frozen=True)
class PartDelivery:
    """The job's sink chooses among the ways of delivering that `sinks.base.Delivery` lists."""

    entry: QueueEntry
    workers: JobWorkers
    catalog: Catalog
    order: messages.RunAttempt
    parts: Sequence[WrittenPart]
    format: FormatSpec
    long_records: LongRecords
    copies: int
    # It does so where that sends less. It may be told who is to have each worker's part.
    make_again: Callable[[Flags | None], Awaitable[Sequence[Repeat]]]
    is_read_in_place: bool

    async def hand_to_client(self) -> None:
        need = messages.CollectParts(self.order.attempt, list(self.parts), self.order.nodes)
        await self.entry.wait_for(need, messages.Done)

    async def install_on_workers(self) -> None:
        job, attempt, workers = self.order.job, self.order.attempt, self.workers
        request = messages.AssembleOutput(job.sink, attempt, list(self.parts), self.format)
        assembled = await workers.links[self.order.nodes[0]].call(request, messages.Assembled)
        source = job.source if self.is_read_in_place else None
        install = messages.InstallOutput(job.sink, attempt, assembled.inode, source)
        assert self.entry.result_of_commit
        await self.entry.begin_commit(Commit(self.entry.result_of_commit(None), install=install))
        await shared_output.install(workers.links, install)

    async def upload_from_workers(self) -> None:
        job = self.order.job
        homes = [Home(part.size, part.holders) for part in self._stored_parts()]
        ranges = ranges_by_file(self.parts, unpack_sink(job.sink).parts)
        stored = object_output.StoredOutput(self.format, self.order.attempt, homes, ranges)
        source = unpack_source(job.source)
        await object_output.write(self.entry, self.workers, job.sink, stored, source)

    async def keep_on_workers(self, folder: str) -> None:
        request, nodes = messages.KeepFolder(self.order.attempt, folder), self.order.nodes
        await self.workers.ask(lambda _: request, messages.Done, nodes)
        links = [self.workers.links[node] for node in nodes]
        self.entry.kept_parts = KeptParts(self.order.job.sink, self.parts, links)

    async def store(self, name: str, replaces: str | None) -> None:
        """Each part stays on its reducer. Other workers make it again, or fetch a copy."""
        workers, folder, sink = self.workers, self.order.attempt, unpack_sink(self.order.job.sink)
        if bounds := sink.file_bounds(len(self.parts)):
            nodes, owners = self.order.nodes, owners_of(np.array(bounds))
            parts = self._stored_pieces(owners)
        else:
            parts = await self._with_empty_parts(self._stored_parts())
            nodes, owners = [part.holders[0] for part in parts], np.arange(len(parts))
        spec = DesignSpec("uncoded", len(nodes), 1, labels=workers.hosts.labels_of(nodes))
        # These tables have a row for each worker, as its files stay together.
        design = schemes.build(spec)
        has_files = np.isin(np.arange(len(nodes)), owners)[:, None]
        goal = placement.holds_for(design, self.copies, spec.labels) if sink.parts else None
        made, other_folders = design.holds.copy(), {}
        for repeat in await self.make_again(None if goal is None else goal & has_files):
            other_folders[repeat.folder] = list(repeat.nodes.values())
            for part, node in repeat.nodes.items():
                made[part, nodes.index(node)] = True
        if goal is None:
            goal = placement.topped_up(design, made, np.full(len(nodes), self.copies), spec.labels)
        holds, lacks = goal[owners], (goal & ~made)[owners]

        sizes, hashes = [part.size for part in parts], [part.hash for part in parts]
        lacking = placement.stored_files(lacks, nodes, sizes, hashes)
        having, compress = [part.holders for part in parts], self.order.compress_parts
        fetched = await replication.copy(workers, folder, folder, lacking, having, compress)
        files = placement.stored_files(holds, nodes, sizes, hashes)
        design = with_files(design, owners) if bounds else design
        placed = Placement.of_replicas(spec, design, nodes, holds, folder, files, self.long_records)
        placed = replace(
            placed, sending=Sending(compress=self.order.job.settings.compress != "none")
        )
        wanted = storing.DatasetRequest(
            name, self.format, 0, spec, self.copies, replaces, hashed_parts=sink.parts
        )
        folders = {folder: sorted({*fetched, *(node for (node,) in having)}), **other_folders}
        await storing.commit(self.entry, workers, self.catalog, wanted, placed, folders)

    async def _with_empty_parts(self, parts: list[StoredFile]) -> list[StoredFile]:
        """Workers that had no slot in the input's design get one, so that they can hold copies."""
        for node in sorted(set(self.workers.nodes) - set(self.order.nodes)):
            request = messages.Write(self.order.attempt, len(parts), False, 0)
            await self.workers.links[node].call(request, messages.Done)
            parts = [*parts, StoredFile(len(parts), 0, _HASH_OF_NOTHING, (node,))]
        return parts

    def _stored_pieces(self, owners: Ints) -> list[StoredFile]:
        """A file with no records has no piece."""
        pieces = {piece.part: piece for part in self.parts for piece in part.pieces}
        files = []
        for number, owner in enumerate(owners.tolist()):
            _, size, digest = pieces.get(number, Piece(number, 0, _HASH_OF_NOTHING))
            if digest is None:
                raise ProtocolError(f"part {number} is not in its worker's data folder")
            files.append(StoredFile(number, size, digest, (self.order.nodes[owner],)))
        return files

    def _stored_parts(self) -> list[StoredFile]:
        files = []
        for part, node in zip(self.parts, self.order.nodes, strict=True):
            if part.stored is None:
                raise ProtocolError(f"part {part.number} is not in its worker's data folder")
            files.append(StoredFile(part.number, part.size, part.stored.hash, (node,)))
        return files
