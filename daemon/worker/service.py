"""What a worker answers."""

import gc
import logging
from functools import partial

import trio

from cdcnet.base import zstd
from cdcnet.base.errors import BadRecordError, CdcError, InputError, NodeLostError
from cdcnet.base.machine import return_freed_memory
from cdcnet.daemon.node import Node
from cdcnet.daemon.store.service import HUNG
from cdcnet.daemon.worker.inputs import Inputs
from cdcnet.daemon.worker.measure import Probing
from cdcnet.daemon.worker.outputs import Outputs
from cdcnet.daemon.worker.placing import Placing
from cdcnet.daemon.worker.priority import SmallJobsFirst
from cdcnet.daemon.worker.scopes import Scopes
from cdcnet.daemon.worker.storage import WorkerStorage
from cdcnet.engine.executor.networked import NetworkedAttempt, WorkerFacilities
from cdcnet.engine.operations.base import ProgramPolicy
from cdcnet.model.fields import job_of
from cdcnet.model.report import NodeStatus
from cdcnet.net import interface
from cdcnet.net.link import Link, Served, caller
from cdcnet.proto import messages, services
from cdcnet.proto.messages import NO_BODY

log = logging.getLogger("cdcnet")


def _give_back_memory(is_idle: bool) -> None:
    """A failed attempt's buffers hang in reference cycles."""
    gc.collect()
    if is_idle:  # Another job would only have to fetch the same pages again.
        return_freed_memory()


class Worker(services.Working):
    def __init__(self, node: Node) -> None:
        self._node = node
        config, replicas = node.config, node.store.replicas
        self._scopes = scopes = Scopes(config.label, config.identity.node)
        storage = WorkerStorage(config, replicas, scopes)
        self._facilities = WorkerFacilities(
            identity=config.identity,
            link_to=node.mesh.link_to,
            storage=storage,
            open_spool=replicas.spool,
            policy=ProgramPolicy(config.job_folders, config.memory_bytes),
            memory_bytes=config.memory_bytes,
            threads=config.threads,
            thread_limit=node.thread_limit,
        )
        self._priority = SmallJobsFirst()
        self._refusal = ""
        self._served = Served(
            config.label,
            self,
            node.store_service,
            node.store_service.reading,
            node.store_service.picking,
            Probing(node, self._facilities),
            Inputs(scopes, storage),
            Placing(node, scopes, storage, self._priority),
            Outputs(node, scopes, storage),
        )

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """It must have started before any link is served."""
        async with trio.open_nursery() as self._scopes.nursery:
            task_status.started()
            await self._leave_if_the_disk_hangs()

    async def serve(self, link: Link) -> None:
        try:
            await link.run(self._served)
        finally:
            with trio.CancelScope(shield=True):
                await self._scopes.release(link)
        if self._refusal:
            raise InputError(self._refusal)

    async def _leave_if_the_disk_hangs(self) -> None:
        """Callers would wait for ever on a stuck thread, while the heartbeats went on."""
        store_service = self._node.store_service
        while True:
            await trio.sleep(self._node.config.identity.timeout_s)
            is_awaited = self._scopes.jobs or store_service.calls_on_disk
            if is_awaited and HUNG in (trouble := await store_service.trouble()):
                self._node.mesh.close_all(trouble)

    def refuse(self, why: str) -> None:
        self._refusal = why
        caller().close("it refused this data folder")

    async def ping(self, body: memoryview = NO_BODY) -> None:
        await trio.lowlevel.checkpoint()

    async def check_health(self, peers: list[int], probe: bool) -> messages.Health:
        mesh, reached = self._node.mesh, []

        async def try_peer(peer: int) -> None:
            if await mesh.hears_from(peer) if probe else mesh.has_link(peer):
                reached.append(peer)

        async with trio.open_nursery() as nursery:
            for peer in peers:
                if peer != mesh.me.node:
                    nursery.start_soon(try_peer, peer)
            trouble = await self._node.store_service.trouble()
        return messages.Health(trouble, reached)

    async def status(self) -> tuple[NodeStatus, list[int]]:
        status, mesh = await self._node.status(self._scopes.jobs), self._node.mesh
        return status, list(filter(mesh.has_link, mesh.links))

    async def open_job(self, job: str, is_put: bool, is_small: bool) -> messages.Opened:
        node, config, master = self._node, self._node.config, caller()
        await self._scopes.end(job)  # A restarted master may resume what the one before had begun.
        scope = await self._scopes.open(job, master)

        def clean_up() -> None:
            if master.closed.is_set():
                log.warning("job %s: dropped, as the master is gone", job)
            node.store.replicas.clear_scratch(job, scope.is_interrupted)
            _give_back_memory(is_idle=not self._scopes.jobs)

        node.traffic.open(job)
        scope.undo.callback(node.traffic.close, job)
        scope.undo.callback(self._priority.end, job)
        scope.at_end(clean_up)
        if is_small:
            self._priority.begin(job)
        if is_put:
            node.store.replicas.puts.add(job)
        stream = interface.outward([one.stream for one in (master, *node.mesh.links.values())])
        mtu, loopback = interface.mtu_of(stream), interface.is_loopback(stream.local_address)
        disk, signature = await trio.to_thread.run_sync(node.store.disk), zstd.signature()
        traffic = node.traffic.read(job)
        return messages.Opened(
            config.memory_bytes, config.threads, mtu, loopback, signature, *disk, traffic
        )

    async def close_job(self, job: str, is_interrupted: bool) -> None:
        await self._scopes.end(job, is_interrupted)

    async def traffic(self, job: str) -> messages.Traffic:
        return self._node.traffic.read(job)

    async def run_attempt(self, order: messages.RunAttempt) -> messages.Outcome:
        job, node = job_of(order.attempt), self._node
        log.info("job %s: attempt %s starts", job, order.attempt)
        with self._scopes.job(job).use() as scope:
            attempt = scope.kept[order.attempt, NetworkedAttempt] = NetworkedAttempt(
                self._facilities, caller(), order
            )
            try:
                outcome = await attempt.run(partial(self._priority.checkpoint, job))
            except (CdcError, OSError) as error:
                log.warning("job %s: %s", job, error)
                if isinstance(error, NodeLostError | BadRecordError | OSError):
                    raise
                raise error.at(node.config.label) from None
            finally:
                del scope.kept[order.attempt, NetworkedAttempt]
                if attempt.exchange:
                    node.totals.multicast_bytes += attempt.exchange.datagram_bytes
                    node.traffic.add_datagrams(job, attempt.exchange.datagram_network_bytes)
                    node.totals.datagram_repairs += attempt.exchange.repairs
        for stage, seconds in outcome.seconds.items():
            node.totals.add_seconds(stage, seconds)
        log.info("job %s: reduced %d records", job, outcome.reduced.records)
        return outcome

    def _running(self, attempt: str) -> NetworkedAttempt | None:
        scope = self._scopes.find(job_of(attempt))
        return scope.kept.get((attempt, NetworkedAttempt)) if scope else None

    async def attempt_stats(self, attempt: str) -> messages.AttemptStats:
        running = self._running(attempt)
        return running.pipeline.stats() if running and running.pipeline else messages.AttemptStats()

    def bundle(self, attempt: str, round_number: int, body: memoryview) -> None:
        self._node.traffic.add_body(attempt, body)
        # No one sends before all are ready, so a bundle with no attempt is from an earlier one.
        if (running := self._running(attempt)) and running.exchange:
            running.exchange.receive(round_number, body)
