"""The requests that wait in the queue, and those by which a client follows them."""

from collections.abc import Awaitable, Callable
from functools import partial

import msgspec
import trio

from cdcnet import schemes
from cdcnet.base.errors import InputError
from cdcnet.daemon.master.datasets.service import DatasetService
from cdcnet.daemon.master.jobs.attempts import AttemptService
from cdcnet.daemon.master.jobs.choosing import PlanChooser
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.master.jobs.forwarding import forward_chunk
from cdcnet.daemon.master.jobs.network_probe import NetworkProbe
from cdcnet.daemon.master.jobs.put import Put
from cdcnet.daemon.master.jobs.queue import JobQueue
from cdcnet.daemon.master.jobs.repair import repair
from cdcnet.daemon.master.jobs.run import Run, Services
from cdcnet.daemon.master.jobs.storing import DatasetRequest
from cdcnet.daemon.master.jobs.traffic import TrafficMeter
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.daemon.master.membership.registry import REJOIN_S, WorkerRegistry
from cdcnet.daemon.node import Node
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.sinks import unpack_sink
from cdcnet.sources import unpack_source
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.options import Settings
from cdcnet.specs.profile import DataProfile

Work = Callable[[QueueEntry, JobWorkers], Awaitable[Message]]


class JobService:
    def __init__(
        self, queue: JobQueue, registry: WorkerRegistry, datasets: DatasetService, node: Node
    ) -> None:
        self._queue = queue
        self._registry = registry
        self._datasets = datasets
        self._catalog = datasets.catalog
        self._totals = node.totals
        self._count_own_bytes = node.network_bytes
        attempts = AttemptService()
        self._services = Services(self._catalog, datasets.locator, NetworkProbe(), attempts.running)
        self.listeners = attempts.listeners
        self.handlers: dict[type[Message], Handler] = {
            messages.Submit: self._submit,
            messages.Put: self._put,
            messages.Remove: self._remove,
            messages.Restore: self._restore,
            messages.RepairDataset: self._repair,
            messages.Probe: self._probe,
            messages.AwaitProgress: self._await_progress,
            messages.AwaitJob: self._await_job,
            messages.Supply: self._supply,
            messages.ListJobs: self._list_jobs,
            messages.Cancel: self._cancel,
            messages.ForwardChunk: self._forward_chunk,
            **attempts.handlers,
        }

    def _enqueue(
        self, client: Link, description: str, work: Work, is_put: bool = False
    ) -> messages.Accepted:
        return self._queue.submit(client, description, partial(self._with_workers, work, is_put))

    async def _with_workers(self, work: Work, is_put: bool, entry: QueueEntry) -> Message:
        await self._registry.await_workers(REJOIN_S)
        workers = JobWorkers(
            entry.id,
            self._registry,
            TrafficMeter(self._count_own_bytes, "input" if is_put else "shuffle"),
        )
        uncommitted_before = self._catalog.uncommitted
        try:
            async with workers.leased(is_put):
                return await work(entry, workers)
        finally:
            entry.is_over = True
            if self._catalog.uncommitted - uncommitted_before:
                with trio.CancelScope(shield=True):
                    await self._catalog.reconcile()

    def _design_for(self, settings: Settings) -> DesignSpec:
        hosts = self._registry.hosts
        count, labels = len(hosts.workers), hosts.labels_of(hosts.workers)
        spec = schemes.choose(count, settings.scheme, settings.r, settings.shares, labels)
        schemes.require_buildable(spec)
        return spec

    async def _submit(self, client: Link, request: messages.Submit) -> Message:
        job, listed, wanted = request.job, len(self._registry.hosts.workers), None
        source, sink = unpack_source(job.source), unpack_sink(job.sink)
        if job.settings.scheme != "auto" and not source.has_own_design:
            wanted = await trio.to_thread.run_sync(self._design_for, job.settings)
        if sink.copies_on(listed) > listed:
            raise InputError(f"--copies is from 1 to {listed}, the number of workers")

        async def work(entry: QueueEntry, workers: JobWorkers) -> Message:
            sink.check(self._catalog)
            report = await Run(self._services, entry, workers, job, wanted).finish()
            for stage, seconds in msgspec.structs.asdict(report.seconds).items():
                self._totals.add_seconds(stage, seconds)
            return messages.Finished(report)

        return self._enqueue(client, job.description, work)

    async def _put(self, client: Link, request: messages.Put) -> Message:
        name, source, catalog = request.name, unpack_source(request.source), self._catalog
        design = await trio.to_thread.run_sync(self._design_for, request.settings)

        wanted = DatasetRequest(
            name, request.format, request.padding, design, design.copies, request.replaces
        )

        async def work(entry: QueueEntry, workers: JobWorkers) -> Message:
            catalog.require_unchanged(name, request.replaces)
            queued_s = trio.current_time() - entry.submitted_at
            probe, locator = self._services.network_probe, self._datasets.locator
            chooser = PlanChooser(
                probe, request.settings, source.size, DataProfile(), only_places=True
            )
            put = Put(catalog, locator, chooser, entry, workers, source, wanted)
            dataset = await workers.retrying(put.run)
            notes, network_bytes = (
                workers.all_notes() + chooser.notes,
                await workers.traffic.totals(),
            )
            return messages.DatasetStored(dataset, notes, entry.id, network_bytes, queued_s)

        return self._enqueue(client, f"put {name}", work, is_put=True)

    async def _remove(self, client: Link, request: messages.Remove) -> Message:
        async def work(entry: QueueEntry, workers: JobWorkers) -> Message:
            if request.name not in self._catalog.damaged():
                self._catalog.find(request.name)
            await self._catalog.commit(request.name, None)
            absence = self._registry.describe_absence()
            note = (
                f"{absence}, and keep what they have of {request.name}; each moves that to its "
                "trash when it returns"
            )
            return messages.Removed([note] if absence else [])

        return self._enqueue(client, f"rm {request.name}", work)

    async def _restore(self, client: Link, request: messages.Restore) -> Message:
        async def work(entry: QueueEntry, workers: JobWorkers) -> Message:
            notes = await self._datasets.trash.restore(request.name, request.version)
            listed = await self._datasets.listing.datasets()
            (dataset,) = (one for one in listed.datasets if one.name == request.name)
            return messages.DatasetStored(dataset, notes)

        return self._enqueue(client, f"restore {request.name}", work)

    async def _repair(self, client: Link, request: messages.RepairDataset) -> Message:
        async def work(entry: QueueEntry, workers: JobWorkers) -> Message:
            locator, probe = self._datasets.locator, self._services.network_probe
            repaired = await repair(entry, workers, self._catalog, locator, probe, request.name)
            self._totals.replica_repairs += repaired.restored
            return messages.Repaired(repaired)

        return self._enqueue(client, f"repair {request.name}", work)

    async def _probe(self, client: Link, request: messages.Probe) -> Message:
        async def work(entry: QueueEntry, workers: JobWorkers) -> Message:
            return await workers.retrying(partial(self._services.network_probe.measured, workers))

        return self._enqueue(client, "probe", work)

    async def _forward_chunk(self, sender: Link, request: messages.ForwardChunk) -> Message:
        return await forward_chunk(self._registry.links, request)

    async def _await_progress(self, client: Link, request: messages.AwaitProgress) -> Message:
        return await self._queue.find(request.job).next_news(request.seen)

    async def _await_job(self, client: Link, request: messages.AwaitJob) -> Message:
        return await self._queue.find(request.job).next_need_or_result(request.needs_seen)

    async def _supply(self, client: Link, request: messages.Supply) -> None:
        self._queue.find(request.job).supply(request.number, request.answer)

    async def _list_jobs(self, client: Link, request: messages.ListJobs) -> Message:
        return messages.Jobs(self._queue.statuses())

    async def _cancel(self, client: Link, request: messages.Cancel) -> None:
        self._queue.cancel(request.job)
