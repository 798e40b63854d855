"""What the master answers."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

import msgspec
import trio

from cdcnet import schemes
from cdcnet.base.errors import InputError, JobError
from cdcnet.daemon.master.datasets import slots
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.datasets.listing import Overview, summary
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.datasets.trash import ClusterTrash
from cdcnet.daemon.master.jobs import storing
from cdcnet.daemon.master.jobs.coordinator import AttemptCoordinator
from cdcnet.daemon.master.jobs.network_probe import NetworkProbe
from cdcnet.daemon.master.jobs.queue import JobQueue, QueueEntry
from cdcnet.daemon.master.jobs.repair import repair
from cdcnet.daemon.master.jobs.run import Run, Services
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.daemon.master.membership.registry import REJOIN_S, WorkerRegistry
from cdcnet.daemon.node import Node
from cdcnet.net.connect import CLIENT
from cdcnet.net.link import Link, Service
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.schemes.zones import zones_spanned
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.report import Dataset, NodeStatus
from cdcnet.specs.settings import Settings


class Master:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._hosts = node.config.identity.hosts
        self._queue = JobQueue(node.totals)
        self._registry = WorkerRegistry(node)
        self._catalog = Catalog(node, self._registry, lambda: self._queue.running)
        self._locator = ReplicaLocator(self._registry, self._catalog.other_versions)
        self._overview = Overview(self._registry, self._catalog, self._locator)
        self._trash = ClusterTrash(self._registry, self._catalog, self._locator)
        self._services = Services(self._catalog, self._locator, NetworkProbe(), {})
        self._service = Service(
            node.config.label,
            {
                messages.GetStatus: self._status,
                messages.Submit: self._submit,
                messages.Put: self._put,
                messages.Remove: self._remove,
                messages.ListTrash: self._list_trash,
                messages.Restore: self._restore,
                messages.RepairDataset: self._repair,
                messages.ListDatasets: self._list_datasets,
                messages.Lookup: self._lookup,
                messages.Probe: self._probe,
                messages.ListJobs: self._list_jobs,
                messages.Cancel: self._cancel,
                messages.Sampled: self._sampled,
                messages.Sorted: self._sorted,
                messages.Barrier: self._barrier,
                messages.TakeTurn: self._take_turn,
                messages.Forward: self._forward,
                messages.Read: node.store_service.handlers[messages.Read],
            },
            {messages.EndTurn: self._end_turn, messages.Advanced: self._advanced},
        )

    async def serve(self, link: Link) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(link.run, self._service)
            if link.node != CLIENT:
                await self._registry.join(link, self._catalog.welcome)

    async def checkup(self) -> tuple[list[NodeStatus], list[Dataset]]:
        return await self._nodes(), (await self._overview.datasets()).datasets

    async def _nodes(self) -> list[NodeStatus]:
        nodes = [await self._node.status(self._queue.running), *await self._overview.workers()]
        return [
            msgspec.structs.replace(node, weight=float(host.weight), zone=host.zone)
            for node, host in zip(nodes, self._hosts.nodes, strict=True)
        ]

    @asynccontextmanager
    async def _job(
        self, description: str, client: Link
    ) -> AsyncIterator[tuple[QueueEntry, JobWorkers]]:
        async with self._queue.turn(description, client) as entry:
            await self._registry.await_workers(REJOIN_S)
            workers = JobWorkers(entry.id, self._registry)
            uncommitted_before = self._catalog.uncommitted
            try:
                async with workers.engaged():
                    yield entry, workers
            finally:
                entry.is_over = True
                if self._catalog.uncommitted - uncommitted_before:
                    with trio.CancelScope(shield=True):
                        await self._catalog.reconcile()

    def _design_for(self, settings: Settings) -> DesignSpec:
        workers, labels = len(self._hosts.workers), self._hosts.labels_of(self._hosts.workers)
        spec = schemes.choose(workers, settings.scheme, settings.r, settings.shares, labels)
        schemes.require_buildable(spec)
        return spec

    async def _submit(self, client: Link, request: messages.Submit) -> Message:
        output, wanted = request.output, None
        if request.settings.scheme != "auto" and not isinstance(request.source, messages.Stored):
            wanted = await trio.to_thread.run_sync(self._design_for, request.settings)
        listed = len(self._hosts.workers)
        if isinstance(output, messages.ToDataset) and output.copies not in (
            None,
            *range(1, listed + 1),
        ):
            raise InputError(f"--copies is from 1 to {listed}, the number of workers")
        async with self._job(request.description, client) as (entry, workers):
            if isinstance(output, messages.ToDataset):
                self._catalog.require_unchanged(output.name, output.replaces)
            report = await Run(self._services, entry, workers, request, wanted).finish()
        for stage, seconds in msgspec.structs.asdict(report.seconds).items():
            self._node.totals.add_seconds(stage, seconds)
        return messages.Finished(report)

    async def _put(self, client: Link, request: messages.Put) -> Message:
        design = await trio.to_thread.run_sync(self._design_for, request.settings)
        verb = "repair" if request.is_repair else "put"
        async with self._job(f"{verb} {request.name}", client) as (entry, workers):
            self._catalog.require_unchanged(request.name, request.replaces)
            if request.is_repair:
                wanted_dataset = storing.wanted_dataset_of_repair(request, self._catalog)
            else:
                wanted_dataset = storing.wanted_dataset_of_put(request, design)
            contents = await workers.persist(
                partial(storing.put, entry, workers, self._catalog, request.source, wanted_dataset)
            )
        replicas = sum(len(file.holders) for file in contents.files)
        if request.is_repair:
            self._node.totals.replica_repairs += replicas
        problems = storing.shortfall(request.name, contents)
        zones = zones_spanned(slots.planned_holds(contents), contents.design.labels)
        dataset = summary(request.name, contents, contents.planned_copies, zones, problems)
        return messages.DatasetStored(dataset, replicas, workers.all_notes())

    async def _remove(self, client: Link, request: messages.Remove) -> Message:
        async with self._job(f"rm {request.name}", client):
            if request.name not in self._catalog.damaged():
                self._catalog.find(request.name)
            await self._catalog.commit(request.name, None)
        absence = self._registry.describe_absence()
        note = (
            f"{absence}, and keep what they have of {request.name}; each moves that to its trash "
            "when it returns"
        )
        return messages.Removed([note] if absence else [])

    async def _list_trash(self, client: Link, request: messages.ListTrash) -> Message:
        await self._registry.await_workers(0)
        return await self._trash.listing()

    async def _restore(self, client: Link, request: messages.Restore) -> Message:
        async with self._job(f"restore {request.name}", client):
            notes = await self._trash.restore(request.name, request.version)
            listed = await self._overview.datasets()
        (dataset,) = (one for one in listed.datasets if one.name == request.name)
        return messages.DatasetStored(dataset, replicas=0, notes=notes)

    async def _repair(self, client: Link, request: messages.RepairDataset) -> Message:
        async with self._job(f"repair {request.name}", client) as (entry, workers):
            repaired = await workers.persist(
                partial(repair, entry, workers, self._catalog, self._locator, request.name)
            )
        self._node.totals.replica_repairs += repaired.repair.restored
        return repaired

    async def _probe(self, client: Link, request: messages.Probe) -> Message:
        async with self._job("probe", client) as (_, workers):
            measured = await workers.persist(
                partial(self._services.network_probe.measured, workers)
            )
        return measured

    async def _list_datasets(self, client: Link, request: messages.ListDatasets) -> Message:
        await self._registry.await_workers(0)
        return await self._overview.datasets()

    async def _lookup(self, client: Link, request: messages.Lookup) -> Message:
        return await self._overview.lookup(request.name)

    async def _list_jobs(self, client: Link, request: messages.ListJobs) -> Message:
        return messages.Jobs(self._queue.statuses())

    async def _cancel(self, client: Link, request: messages.Cancel) -> None:
        self._queue.cancel(request.job)

    async def _status(self, client: Link, request: messages.GetStatus) -> Message:
        return messages.Status(await self._nodes(), refused=list(self._registry.refusals))

    def _stages(self, attempt: str) -> AttemptCoordinator:
        if attempt not in self._services.attempts:
            raise JobError(f"attempt {attempt} is over")
        return self._services.attempts[attempt]

    async def _sampled(self, worker: Link, request: messages.Sampled) -> Message:
        return await self._stages(request.attempt).sampled(request)

    async def _sorted(self, worker: Link, request: messages.Sorted) -> Message:
        return await self._stages(request.attempt).place(request)

    async def _barrier(self, worker: Link, request: messages.Barrier) -> None:
        await self._stages(request.attempt).meet(request.finished, request.next)

    async def _take_turn(self, worker: Link, request: messages.TakeTurn) -> None:
        await self._stages(request.attempt).take_turn()

    async def _forward(self, worker: Link, request: messages.Forward) -> None:
        await self._stages(request.attempt).forwarding.forward(request)

    def _end_turn(self, news: messages.EndTurn) -> None:
        with suppress(JobError):
            self._stages(news.attempt).end_turn()

    def _advanced(self, news: messages.Advanced) -> None:
        with suppress(JobError):
            self._stages(news.attempt).advanced(news)
