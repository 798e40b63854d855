"""From the parts of a verified attempt to the job's sink."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xxhash

from cdcnet import schemes
from cdcnet.base.errors import ProtocolError
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.jobs import object_output, placement, replication, shared_output, storing
from cdcnet.daemon.master.jobs.entry import KeptParts, QueueEntry
from cdcnet.daemon.master.jobs.placement import Placement
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.proto import messages
from cdcnet.proto.job_records import Commit
from cdcnet.sinks import unpack_sink
from cdcnet.sinks.staged import ranges_by_file
from cdcnet.sources import unpack_source
from cdcnet.specs.dataset import Sending, StoredFile
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.records import FormatSpec, LongRecords, WrittenPart
from cdcnet.specs.worker_files import Home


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
    make_again: Callable[[], Awaitable[Sequence[Repeat]]]  # It does so where that sends less.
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
        workers, folder, parts = self.workers, self.order.attempt, self._stored_parts()
        # Workers that had no slot in the input's design get an empty part, so they can hold copies.
        for node in sorted(set(workers.nodes) - set(self.order.nodes)):
            request = messages.Write(folder, len(parts), False, 0)
            await workers.links[node].call(request, messages.Done)
            parts.append(StoredFile(len(parts), 0, xxhash.xxh3_64_intdigest(b""), (node,)))
        nodes = [part.holders[0] for part in parts]
        spec = DesignSpec("uncoded", len(nodes), 1, labels=workers.hosts.labels_of(nodes))
        design = schemes.build(spec)
        made, other_folders = design.holds.copy(), {}
        for repeat in await self.make_again():
            other_folders[repeat.folder] = list(repeat.nodes.values())
            for part, node in repeat.nodes.items():
                made[part, nodes.index(node)] = True
        holds = placement.topped_up(design, made, np.full(len(parts), self.copies), spec.labels)
        sizes, hashes = [part.size for part in parts], [part.hash for part in parts]
        lacking = placement.stored_files(holds & ~made, nodes, sizes, hashes)
        having, compress = [part.holders for part in parts], self.order.compress_parts
        await replication.copy(workers, folder, folder, lacking, having, compress)
        files = placement.stored_files(holds, nodes, sizes, hashes)
        placed = Placement.of_replicas(spec, design, nodes, holds, folder, files, self.long_records)
        placed = replace(
            placed, sending=Sending(compress=self.order.job.settings.compress != "none")
        )
        wanted = storing.DatasetRequest(name, self.format, 0, spec, self.copies, replaces)
        await storing.commit(self.entry, workers, self.catalog, wanted, placed, other_folders)

    def _stored_parts(self) -> list[StoredFile]:
        files = []
        for part, node in zip(self.parts, self.order.nodes, strict=True):
            if part.stored is None:
                raise ProtocolError(f"part {part.number} is not in its worker's data folder")
            files.append(StoredFile(part.number, part.size, part.stored.hash, (node,)))
        return files
