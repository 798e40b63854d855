"""What a worker answers."""

import ipaddress
import logging

import trio

from cdcnet.base.errors import BadRecordError, CdcError, NodeLostError, ReplicaError
from cdcnet.daemon.node import Node
from cdcnet.daemon.shares import Shares
from cdcnet.daemon.store import job_of
from cdcnet.daemon.worker import measure
from cdcnet.daemon.worker.attempt import Attempt
from cdcnet.daemon.worker.leases import Leases
from cdcnet.daemon.worker.replicas import Replicas
from cdcnet.formats.extents import ExtentReader
from cdcnet.net.link import Link, Service
from cdcnet.proto import messages
from cdcnet.proto.messages import Message

log = logging.getLogger("cdcnet")


class Worker:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._shares = Shares(node.config.shares)
        self._leases = Leases(node.store, node.config.identity.node, node.config.label)
        self._attempts: dict[str, Attempt] = {}
        self._service = Service(
            node.config.label,
            {
                messages.GetStatus: self._status,
                messages.OpenJob: self._open_job,
                messages.CloseJob: self._close_job,
                messages.CheckShared: self._check_shared,
                messages.RunAttempt: self._run_attempt,
                messages.Measure: self._measure,
                messages.Ping: self._ping,
                **Replicas(node, self._leases).handlers,
            },
            {messages.Bundle: self._take_bundle},
        )

    async def serve(self, link: Link) -> None:
        try:
            await link.run(self._service)
        finally:
            await self._leases.close_all_of(link)

    async def _status(self, link: Link, request: messages.GetStatus) -> Message:
        return messages.Status([self._node.status(next(reversed(self._leases.jobs), None))])

    async def _open_job(self, link: Link, request: messages.OpenJob) -> Message:
        self._leases.open(request.job, link)
        loopback = ipaddress.ip_address(link.stream.local_address).is_loopback
        disk = await trio.to_thread.run_sync(self._node.store.disk)
        return messages.Opened(self._node.config.memory_bytes, link.stream.mtu, loopback, *disk)

    async def _close_job(self, link: Link, request: messages.CloseJob) -> None:
        await self._leases.close(request.job)

    async def _check_shared(self, link: Link, request: messages.CheckShared) -> Message:
        def sees_the_same_files() -> bool:
            try:
                with ExtentReader(request.source.extents, self._shares.open_file) as reader:
                    return reader.fingerprint() == request.source.fingerprint
            except (OSError, ReplicaError):
                return False

        return messages.Answer(await trio.to_thread.run_sync(sees_the_same_files))

    async def _run_attempt(self, link: Link, order: messages.RunAttempt) -> Message:
        job = job_of(order.attempt)
        log.info("job %s: attempt %s starts", job, order.attempt)
        with self._leases.use(job):
            attempt = self._attempts[order.attempt] = Attempt(self._node, self._shares, link, order)
            try:
                outcome = await attempt.run()
            except (CdcError, OSError) as error:
                log.warning("job %s: %s", job, error)
                if isinstance(error, NodeLostError | BadRecordError | OSError):
                    raise
                raise type(error)(f"{self._node.config.label}: {error}") from None
            finally:
                del self._attempts[order.attempt]
                if attempt.exchange:
                    self._node.totals.multicast_bytes += attempt.exchange.datagram_bytes
                    self._node.totals.datagram_repairs += attempt.exchange.repairs
        for stage, seconds in outcome.seconds.items():
            self._node.totals.add_seconds(stage, seconds)
        log.info("job %s: reduced %d records", job, outcome.reduced.records)
        return outcome

    def _take_bundle(self, bundle: messages.Bundle) -> None:
        # No one sends before all are ready, so a bundle with no attempt is from an earlier one.
        attempt = self._attempts.get(bundle.attempt)
        if attempt and attempt.exchange:
            attempt.exchange.receive(bundle)

    async def _measure(self, link: Link, request: messages.Measure) -> Message:
        if request.target is None:
            return messages.Rate(
                await trio.to_thread.run_sync(measure.mapping_rate, request.seconds)
            )
        target = await self._node.mesh.link_to(request.target)
        return messages.Rate(await measure.sending_rate(target, request.seconds))

    async def _ping(self, link: Link, request: messages.Ping) -> None:
        await trio.lowlevel.checkpoint()
