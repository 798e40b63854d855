"""A worker's part in sending files once to several holders."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import trio

from cdcnet.base.errors import CdcError, MulticastError, first_error
from cdcnet.base.limits import MIB
from cdcnet.base.replica_files import StoredChunk
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.leases import Leases
from cdcnet.net import transports
from cdcnet.net.link import Handler, Link
from cdcnet.net.transports.distribution import DistributionContext, Distributor
from cdcnet.proto import messages
from cdcnet.proto.messages import Message

log = logging.getLogger("cdcnet")


@dataclass
class _Open:
    distributor: Distributor
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    ended: trio.Event = field(default_factory=trio.Event)


class Distributing:
    def __init__(self, node: Node, leases: Leases) -> None:
        self._node = node
        self._leases = leases
        self._open: dict[str, _Open] = {}
        self.nurseries: dict[Link, trio.Nursery] = {}  # Each link lends one while it lasts.
        self.handlers: dict[type[Message], Handler] = {
            messages.OpenDistribution: self._start,
            messages.SendFiles: self._send,
            messages.StopReceiving: self._stop_receiving,
            messages.CloseDistribution: self._close,
        }

    async def _start(self, master: Link, request: messages.OpenDistribution) -> None:
        order, mesh = request.distribution, self._node.mesh
        context = DistributionContext(
            mesh.me,
            order,
            mesh.link_to,
            [link.stream for link in (master, *mesh.links.values())],
            store=partial(self._node.store.replicas.write, order.folder),
        )
        await self.nurseries[master].start(self._run, _Open(transports.open_distributor(context)))

    async def _run(self, opened: _Open, task_status: trio.TaskStatus[None]) -> None:
        """A worker that fails here falls silent, and is later told to fetch its copies."""
        distributor, has_started = opened.distributor, False
        folder = distributor.context.order.folder
        try:
            with self._leases.use(folder), opened.scope, first_error():
                self._open[folder] = opened
                async with trio.open_nursery() as nursery:
                    await nursery.start(distributor.run)
                    task_status.started()
                    has_started = True
                    await trio.sleep_forever()
        except (CdcError, OSError) as error:
            if not has_started:
                raise
            log.warning("stopped receiving the files of %s: %s", folder, error)
        finally:
            self._open.pop(folder, None)
            self._node.traffic.add_datagrams(folder, distributor.datagram_network_bytes)
            self._node.totals.multicast_bytes += distributor.datagram_bytes
            opened.ended.set()

    async def _send(self, link: Link, request: messages.SendFiles) -> Message:
        with self._leases.use(request.folder), first_error():
            if opened := self._open.get(request.folder):
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._fail_once_ended, opened)
                    distributor, read_file = opened.distributor, partial(self._read, request.folder)
                    missed = await distributor.send(distributor.context.unsent(read_file))
                    nursery.cancel_scope.cancel()
                return messages.FilesSent(missed)
        raise self._stopped()

    async def _fail_once_ended(self, opened: _Open) -> None:
        await opened.ended.wait()
        raise self._stopped()

    def _stopped(self) -> MulticastError:
        label = self._node.config.label
        return MulticastError(f"{label} had to stop sending its files; its log says why")

    def _read(self, folder: str, number: int) -> Iterator[StoredChunk]:
        with self._node.store.replicas.open(folder, number) as file:
            for offset in range(0, max(file.stored_bytes, 1), MIB):
                yield StoredChunk(number, file.is_compressed, offset, file.read_stored(offset, MIB))

    async def _stop_receiving(self, link: Link, request: messages.StopReceiving) -> None:
        if opened := self._open.get(request.folder):
            opened.distributor.stop_receiving(request.sender)

    async def _close(self, link: Link, request: messages.CloseDistribution) -> None:
        if opened := self._open.get(request.folder):
            opened.scope.cancel()
            await opened.ended.wait()
