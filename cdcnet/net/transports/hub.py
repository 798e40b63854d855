"""The sender puts each message on its own link once, and the master copies it to the group."""

from functools import partial

import numpy as np
import trio

from cdcnet.base.arrays import Bytes, Flags
from cdcnet.base.replica_files import StoredChunk
from cdcnet.net.hosts import MASTER
from cdcnet.net.stream import Outflow
from cdcnet.net.transports.base import Sending, Transport, TransportContext
from cdcnet.net.transports.distribution import Distributor, ReadFile, in_pieces
from cdcnet.net.transports.traits import Traits
from cdcnet.proto import messages
from cdcnet.proto.bundles import Batch
from cdcnet.proto.file_chunks import pack_chunks

_BUNDLE_BYTES = 128 * 1024
# The master answers once it has passed a bundle on. So this bounds what it holds for each worker,
# and a slow receiver holds the senders back.
BUNDLES_IN_FLIGHT = 4


class HubDistributor(Distributor):
    async def send(self, read_file: ReadFile) -> list[messages.Missed]:
        context, in_flight = self.context, trio.Semaphore(BUNDLES_IN_FLIGHT)
        hub, files = (await context.link_to(MASTER)).master, context.own_files
        lost: set[int] = set()

        async def forward(chunk: StoredChunk) -> None:
            nodes = [node for node in context.nodes_for(chunk.number) if node not in lost]
            body = memoryview(pack_chunks(0, [chunk]))
            lost.update(await hub.forward_chunks(context.order.folder, nodes, body))
            in_flight.release()

        chunks = in_pieces(
            (chunk for number in files for chunk in read_file(number)), _BUNDLE_BYTES
        )
        async with trio.open_nursery() as nursery:
            while chunk := await trio.to_thread.run_sync(next, chunks, None):
                await in_flight.acquire()
                nursery.start_soon(forward, chunk)
        return [
            messages.Missed(
                node, [one for one in files if node in context.nodes_for(one)], "the hub lost it"
            )
            for node in sorted(lost)
        ]


class Hub(Transport):
    traits = Traits(
        name="hub",
        origin_sends_once=True,
        crosses_once=True,
        through_master=True,
        sends_padding=True,
        link_time_factor=1.12,  # an uplink also acknowledges all that its host receives
        places_files=True,
        is_automatic=True,
    )
    distributor = HubDistributor

    def __init__(self, context: TransportContext, sends: Flags, receives: Flags) -> None:
        super().__init__(context, sends, receives)
        self._messages = np.flatnonzero(sends)
        self._in_flight = trio.Semaphore(BUNDLES_IN_FLIGHT)
        self._one_round = trio.Lock()
        self._sent = context.master.count_sent(context.order.attempt)
        self._outflow_before = context.master.stream.outflow()

    @property
    def bytes_to_master(self) -> int:
        return self._sent.size

    @property
    def shared_outflow(self) -> Outflow:
        return self.context.master.stream.outflow().since(self._outflow_before)

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        return partial(self._send, round_number, batch.bundles(self._messages, _BUNDLE_BYTES))

    async def _send(self, round_number: int, bundles: list[Bytes]) -> None:
        link, attempt = self.context.master, self.context.order.attempt

        async def forward(body: Bytes) -> None:
            await link.master.forward(attempt, round_number, body.data)
            self._in_flight.release()

        async with trio.open_nursery() as nursery, self._one_round:
            for body in bundles:
                await self._in_flight.acquire()
                nursery.start_soon(forward, body)
