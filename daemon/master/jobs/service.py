"""The requests by which a client submits a job, and follows it."""

from contextlib import suppress

import trio

from cdcnet.base.errors import InputError, NodeLostError
from cdcnet.base.limits import LISTED_ENDED_JOBS, MAX_ENDED_JOBS
from cdcnet.base.tasks import gather
from cdcnet.daemon.master.datasets.service import DatasetService
from cdcnet.daemon.master.jobs.lifecycle import Lifecycle
from cdcnet.daemon.master.jobs.tasks import Task, Tasks
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.daemon.master.placing.network_probe import NetworkProbe
from cdcnet.daemon.master.queue.entry import sink_of
from cdcnet.daemon.master.queue.open_jobs import JobQueue
from cdcnet.daemon.master.running.coordinator import AttemptService
from cdcnet.daemon.master.running.run import Shared
from cdcnet.daemon.node import Node
from cdcnet.model import requests
from cdcnet.model.dataset import Contents
from cdcnet.model.fields import CLIENT, DATASET_PREFIX
from cdcnet.model.report import JobStatus, Progress
from cdcnet.model.requests import Order
from cdcnet.model.splits import DatasetVersion
from cdcnet.net.link import Link, caller
from cdcnet.proto import messages, services
from cdcnet.proto.framing import Frame


class JobService(services.Jobs):
    def __init__(
        self, queue: JobQueue, registry: WorkerRegistry, datasets: DatasetService, node: Node
    ) -> None:
        self._queue = queue
        self._registry = registry
        self._catalog = catalog = datasets.catalog
        self._traffic = node.traffic
        self.attempts = AttemptService(node.traffic)
        self._tasks = Tasks(
            registry, Shared(datasets, NetworkProbe(), self.attempts.running), node.totals
        )
        self._lifecycle = Lifecycle(node, queue, registry, catalog, self._tasks)
        self._nursery: trio.Nursery  # It is there once `run` has started.
        for entry in queue.entries.values():
            for contents in entry.record.inputs:
                catalog.pins.add(entry.id, contents)

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        """Resume the jobs of the master before, and run those that come."""
        async with trio.open_nursery() as self._nursery:
            for entry in self._queue.entries.values():
                self._nursery.start_soon(self._lifecycle.run, entry)
            task_status.started()
            await trio.sleep_forever()

    async def enqueue(self, order: Order) -> None:
        if caller().node != CLIENT:
            raise InputError("only a client can submit a job")
        task, sink = await self._tasks.of(order.request), sink_of(order.request)
        await self._registry.await_workers(0)
        if order.detaches and sink.site == "client":
            raise InputError("only its client could write this job's output, so it cannot detach")
        detaches_at_once = order.detaches and not await self._needs_upload(task)
        await trio.lowlevel.checkpoint_if_cancelled()  # The client may have left meanwhile.
        versions = tuple(self._version_read(one, sink.target) for one in task.versions)
        entry = self._queue.submit(caller(), order, task.description, sink.target)

        if versions:
            entry.change(inputs=versions)
        for contents in versions:
            self._catalog.pins.add(entry.id, contents)
        self._nursery.start_soon(self._lifecycle.run, entry, task, detaches_at_once)
        await entry.accepted.wait()

    async def _needs_upload(self, task: Task) -> bool:
        if not (source := task.source) or source.is_on_cluster:
            return False

        async def objects(link: Link) -> bool:
            with suppress(NodeLostError):
                return bool(await link.worker.objection(source.packed()))
            return True

        return any(await gather(objects, self._registry.links.values()))

    def _version_read(self, version: DatasetVersion, target: str) -> Contents:
        if target == DATASET_PREFIX + version.name and not self._catalog.find_version(*version):
            self._catalog.require_unchanged(*version)
        return self._catalog.require_version(*version)

    async def find_writers(
        self, client: str, inputs: list[str], output: str, is_queued: bool
    ) -> list[str]:
        return self._queue.detached_before(client, inputs, output, is_queued)

    async def forward_chunks(self, folder: str, nodes: list[int], body: memoryview) -> list[int]:
        """Returns once the chunks are on the disk of each node that is not lost."""
        self._traffic.add_body(folder, body)
        links, lost = self._registry.links, set(nodes)

        async def write_to(node: int) -> None:
            with suppress(NodeLostError):
                await links[node].worker.write(folder, body)
                lost.remove(node)

        await gather(write_to, sorted(lost & links.keys()))
        return sorted(lost)

    async def attach(self, job: str) -> None:
        self._queue.attach(caller(), job)

    async def await_progress(self, job: str, seen: int) -> tuple[list[Progress], int]:
        if not (entry := self._queue.entries.get(job)):
            await trio.sleep_forever()  # The client's other call gets the result, or the error.
        return await entry.next_news(caller(), seen)

    async def await_job(self, job: str, needs_seen: int) -> messages.Need | requests.Result | None:
        if entry := self._queue.entries.get(job):
            return await entry.next_need_or_result(needs_seen)
        return self._queue.ended(job).result

    async def await_result(self, job: str) -> messages.Ended:
        if entry := self._queue.entries.get(job):
            await entry.await_end()
        record = entry.record if entry else self._queue.ended(job)
        assert record.result
        return messages.Ended(record.description, record.result, record.findings, record.seconds)

    async def supply(self, job: str, need: int, reply: bytes) -> None:
        if entry := self._queue.entries.get(job):
            entry.supply(need, Frame.of_header(reply))

    async def list_jobs(self, lists_all: bool) -> list[JobStatus]:
        return self._queue.statuses(MAX_ENDED_JOBS if lists_all else LISTED_ENDED_JOBS)

    async def cancel(self, job: str) -> None:
        await self._queue.cancel(job)
