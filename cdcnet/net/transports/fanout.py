"""Group multicast emulated over TCP: a copy of each message for each receiver."""

from functools import partial

import numpy as np
import trio

from cdcnet.base.arrays import Bytes, Flags, Ints
from cdcnet.net.transports.base import Sending, Transport, TransportContext
from cdcnet.net.transports.traits import Traits
from cdcnet.proto import messages
from cdcnet.proto.bundles import Batch

# TCP cannot go much slower than this. More flows than a link has room for would time out, again
# and again, until their workers counted as lost.
_LEAST_FLOW_BYTES_PER_S = 25_000
_LEAST_FLOWS = 2
_MEASURED_S, _POLL_S = 0.3, 0.01


class Fanout(Transport):
    traits = Traits(name="fanout", origin_sends_once=False, sends_padding=False, is_automatic=True)

    def __init__(self, context: TransportContext, sends: Flags, receives: Flags) -> None:
        super().__init__(context, sends, receives)
        outgoing, me = context.outgoing, context.me
        is_carried = sends[outgoing.message]
        self._segments: dict[int, Ints] = {
            peer: segments
            # Each starts after itself, so that they do not all send to the same peer first.
            for peer in sorted(context.links, key=lambda peer: (peer - me) % context.workers)
            if len(segments := np.flatnonzero(is_carried & (outgoing.receivers == peer)))
        }
        self._flows = trio.CapacityLimiter(_LEAST_FLOWS)
        self._turn = trio.Lock()
        self._began: tuple[float, int] | None = None  # when, and what had come by then

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        bundles = {peer: batch.trimmed(segments) for peer, segments in self._segments.items()}
        return partial(self._send, round_number, bundles)

    async def _send(self, round_number: int, bundles: dict[int, Bytes]) -> None:
        """To all the peers at once, unless the first round has shown a slow link."""
        async with trio.open_nursery() as nursery, self._turn:
            room = await self._room_for_flows(len(bundles))
            if room >= len(bundles):
                whole = {peer: [body] for peer, body in bundles.items()}
                nursery.start_soon(self.send_bundles, round_number, whole)
                return
            self._flows.total_tokens = room
            for peer, body in bundles.items():
                await self._flows.acquire_on_behalf_of((round_number, peer))
                nursery.start_soon(self._deliver, round_number, peer, body)

    async def _room_for_flows(self, wanted: int) -> int:
        """By what arrives here, as a worker gets about as much as it sends."""
        if self._began is None or wanted <= _LEAST_FLOWS:
            self._began = trio.current_time(), self._received_bytes()
            return wanted
        began_at, before = self._began
        while True:
            seconds = trio.current_time() - began_at
            rate = (self._received_bytes() - before) / max(seconds, _MEASURED_S)
            room = max(int(rate / _LEAST_FLOW_BYTES_PER_S), _LEAST_FLOWS)
            if room >= wanted or seconds >= _MEASURED_S:
                return room
            await trio.sleep(_POLL_S)

    def _received_bytes(self) -> int:
        return sum(link.stream.received_bytes for link in self.context.links.values())

    async def _deliver(self, round_number: int, peer: int, body: Bytes) -> None:
        link = self.context.links[peer]
        link.post(messages.Bundle(self.context.order.attempt, round_number, body=body.data))
        await link.call(messages.Ping(), messages.Done)
        self._flows.release_on_behalf_of((round_number, peer))
