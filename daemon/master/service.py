"""What the master answers."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

import msgspec
import trio

from cdcnet import schemes
from cdcnet.base.errors import CdcError, InputError, JobError
from cdcnet.daemon.master import datasets
from cdcnet.daemon.master.catalog import Catalog
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.queue import JobQueue, Ticket
from cdcnet.daemon.master.run import Run, Services
from cdcnet.daemon.master.stages import Stages
from cdcnet.daemon.master.survey import Survey
from cdcnet.daemon.node import Node
from cdcnet.net.connect import CLIENT
from cdcnet.net.link import Link, Service
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.report import NodeStatus
from cdcnet.specs.settings import Settings

_GATHER_S = 5.0  # after the master starts, for the workers to connect
_REJOIN_S = 1.2  # a little over the longest pause between a worker's attempts to connect
_STATUS_S = 2.0


class Master:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._hosts = node.config.identity.hosts
        self._queue = JobQueue(node.totals)
        self._catalog = Catalog(node.store)
        self._services = Services(self._catalog, Survey(), {})
        self._ready: dict[int, Link] = {}
        self._started_at = trio.current_time()
        self._service = Service(
            node.config.label,
            {
                messages.GetStatus: self._status,
                messages.Submit: self._submit,
                messages.Put: self._put,
                messages.Remove: self._remove,
                messages.RepairDataset: self._repair,
                messages.ListDatasets: self._list_datasets,
                messages.Lookup: self._lookup,
                messages.Probe: self._probe,
                messages.ListJobs: self._list_jobs,
                messages.Cancel: self._cancel,
                messages.Sampled: self._sampled,
                messages.Barrier: self._barrier,
                messages.TakeTurn: self._take_turn,
            },
            {messages.EndTurn: self._end_turn, messages.Advanced: self._advanced},
        )

    async def serve(self, link: Link) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(link.run, self._service)
            if link.node != CLIENT:
                await self._catalog.reconcile(link, self._queue.running)
                self._ready[link.node] = link

    def _live_workers(self) -> dict[int, Link]:
        return {node: link for node, link in self._ready.items() if not link.closed.is_set()}

    async def _await_workers(self, patience_s: float) -> None:
        with trio.move_on_at(max(self._started_at + _GATHER_S, trio.current_time() + patience_s)):
            while len(self._live_workers()) < len(self._hosts.workers):
                await trio.sleep(0.02)

    @asynccontextmanager
    async def _job(
        self, description: str, client: Link, stores: bool
    ) -> AsyncIterator[tuple[Ticket, Crew]]:
        async with self._queue.turn(description, client) as ticket:
            await self._await_workers(_REJOIN_S)
            links = self._live_workers()
            absent = {n: self._node.mesh.why_down(n) for n in self._hosts.workers if n not in links}
            crew = Crew(ticket.id, links, absent)
            try:
                async with crew.engaged():
                    yield ticket, crew
            finally:
                with trio.CancelScope(shield=True):
                    async with trio.open_nursery() as nursery:
                        for link in self._live_workers().values() if stores else ():
                            nursery.start_soon(self._catalog.reconcile, link, None)

    def _design_for(self, settings: Settings) -> DesignSpec:
        spec = schemes.choose(
            len(self._hosts.workers), settings.scheme, settings.r, settings.shares
        )
        schemes.require_buildable(spec)
        return spec

    async def _submit(self, client: Link, request: messages.Submit) -> Message:
        output, wanted = request.output, None
        if request.settings.scheme != "auto" and not isinstance(request.source, messages.Stored):
            wanted = await trio.to_thread.run_sync(self._design_for, request.settings)
        stores = isinstance(output, messages.ToDataset)
        workers = len(self._hosts.workers)
        if isinstance(output, messages.ToDataset) and output.copies not in (
            None,
            *range(1, workers + 1),
        ):
            raise InputError(f"--copies is from 1 to {workers}, the number of workers")
        async with self._job(request.description, client, stores) as (ticket, crew):
            report = await Run(self._services, ticket, crew, request, wanted).finish()
        for stage, seconds in msgspec.structs.asdict(report.seconds).items():
            self._node.totals.add_seconds(stage, seconds)
        return messages.Finished(report)

    async def _put(self, client: Link, request: messages.Put) -> Message:
        wanted = await trio.to_thread.run_sync(self._design_for, request.settings)
        async with self._job(f"put {request.name}", client, stores=True) as (ticket, crew):
            contents = await crew.persist(
                partial(datasets.put, ticket, crew, self._catalog, request, wanted)
            )
        return messages.Datasets([contents.summary(request.name)], crew.all_notes())

    async def _remove(self, client: Link, request: messages.Remove) -> None:
        async with self._job(f"rm {request.name}", client, stores=True):
            self._catalog.find(request.name)
            await self._catalog.commit(request.name, None)

    async def _repair(self, client: Link, request: messages.RepairDataset) -> Message:
        async with self._job(f"repair {request.name}", client, stores=True) as (ticket, crew):
            contents = self._catalog.find(request.name)
            repair = await crew.persist(
                partial(datasets.repair, ticket, crew, request.name, contents)
            )
        self._node.totals.replica_repairs += repair.restored
        return messages.Repaired(repair)

    async def _probe(self, client: Link, request: messages.Probe) -> Message:
        async with self._job("probe", client, stores=False) as (_, crew):
            findings = await crew.persist(partial(self._services.survey.findings, crew))
        return findings

    async def _list_datasets(self, client: Link, request: messages.ListDatasets) -> Message:
        await self._await_workers(0)
        return messages.Datasets(self._catalog.datasets())

    async def _lookup(self, client: Link, request: messages.Lookup) -> Message:
        await self._await_workers(0)
        return messages.Found(self._catalog.find(request.name))

    async def _list_jobs(self, client: Link, request: messages.ListJobs) -> Message:
        return messages.Jobs(self._queue.statuses())

    async def _cancel(self, client: Link, request: messages.Cancel) -> None:
        self._queue.cancel(request.job)

    async def _status(self, client: Link, request: messages.GetStatus) -> Message:
        nodes = [self._node.status(self._queue.running)]
        links = self._live_workers()
        for node in self._hosts.workers:
            why = (
                f"{links[node].label} does not answer"
                if node in links
                else self._node.mesh.why_down(node)
            )
            nodes.append(NodeStatus(node, str(self._hosts.nodes[node]), "down", why))

        async def ask(link: Link) -> None:
            with suppress(CdcError), trio.move_on_after(_STATUS_S):
                nodes[link.node] = (await link.call(request, messages.Status)).nodes[0]

        async with trio.open_nursery() as nursery:
            for link in links.values():
                nursery.start_soon(ask, link)
        return messages.Status(nodes)

    def _stages(self, attempt: str) -> Stages:
        if attempt not in self._services.attempts:
            raise JobError(f"attempt {attempt} is over")
        return self._services.attempts[attempt]

    async def _sampled(self, worker: Link, request: messages.Sampled) -> Message:
        return await self._stages(request.attempt).sampled(request)

    async def _barrier(self, worker: Link, request: messages.Barrier) -> None:
        await self._stages(request.attempt).meet(request.finished, request.next)

    async def _take_turn(self, worker: Link, request: messages.TakeTurn) -> None:
        await self._stages(request.attempt).take_turn()

    def _end_turn(self, news: messages.EndTurn) -> None:
        with suppress(JobError):
            self._stages(news.attempt).end_turn()

    def _advanced(self, news: messages.Advanced) -> None:
        with suppress(JobError):
            self._stages(news.attempt).advanced(news)
