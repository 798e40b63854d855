"""The master: its four parts put together, and the links on which it answers."""

import msgspec
import trio

from cdcnet.daemon.master.datasets.service import DatasetService
from cdcnet.daemon.master.jobs.service import JobService
from cdcnet.daemon.master.membership.health import worker_statuses
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.daemon.master.queue.open_jobs import JobQueue
from cdcnet.daemon.node import Node
from cdcnet.model.fields import CLIENT
from cdcnet.model.report import Dataset, JobStatus, NodeStatus
from cdcnet.net.link import Link, Served
from cdcnet.proto import services


class Master(services.Cluster):
    def __init__(self, node: Node) -> None:
        self._node = node
        self._registry = WorkerRegistry(node)
        self._queue = JobQueue(node)
        self._datasets = DatasetService(node, self._registry, self._queue.able_to_commit)
        self._jobs = jobs = JobService(self._queue, self._registry, self._datasets, node)
        parts = (
            self._datasets,
            jobs,
            jobs.attempts,
            node.store_service.reading,
            node.store_service.picking,
        )
        self._served = Served(node.config.label, self, *parts)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """It must have started before any link is served."""
        await self._jobs.run(task_status)

    async def serve(self, link: Link) -> None:
        if link.node == CLIENT:
            await link.run(self._served)
            # A master that is stopping does not get here, and so leaves the jobs to the next.
            await trio.lowlevel.checkpoint_if_cancelled()
            self._queue.client_left(link)
            await self._datasets.catalog.release(link)
            return
        async with trio.open_nursery() as nursery:
            nursery.start_soon(link.run, self._served)
            await self._registry.join(link, self._datasets.catalog.welcome)

    async def checkup(self) -> tuple[list[NodeStatus], list[Dataset], list[JobStatus]]:
        (nodes, _), (datasets, _) = await self.nodes(), await self._datasets.listing.datasets()
        return nodes, datasets, self._queue.statuses(ended=0)

    async def nodes(self) -> tuple[list[NodeStatus], list[int]]:
        own = await self._node.status(self._queue.running())
        nodes = [own, *await worker_statuses(self._registry)]
        return [
            msgspec.structs.replace(node, weight=float(host.weight), zone=host.zone)
            for node, host in zip(nodes, self._registry.hosts.nodes, strict=True)
        ], list(self._registry.refusals)
