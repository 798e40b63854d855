"""Group multicast emulated over TCP: a copy of each message for each receiver."""

from functools import partial

import numpy as np
import trio

from cdcnet.base.arrays import Bytes, Flags, Ints
from cdcnet.net.transports.base import Sending, Transport, Wiring
from cdcnet.net.transports.traits import Traits
from cdcnet.proto import messages
from cdcnet.proto.bundles import Batch

# TCP cannot go much slower than this. More flows than a link has room for would time out, again
# and again, until their workers counted as lost.
_LEAST_FLOW_BYTES_PER_S = 25_000
_LEAST_FLOWS, _FIRST_FLOWS = 2, 4
_LEAST_TIMED_BYTES, _LEAST_TIMED_S = 10_000, 0.001  # less shows only the round trip
_NEWS_WEIGHT = 0.3


class Fanout(Transport):
    traits = Traits(name="fanout", origin_sends_once=False, sends_padding=False, is_automatic=True)

    def __init__(self, wiring: Wiring, sends: Flags, receives: Flags) -> None:
        super().__init__(wiring, sends, receives)
        outgoing, me = wiring.outgoing, wiring.me
        is_carried = sends[outgoing.message]
        self._segments: dict[int, Ints] = {
            peer: segments
            # Each starts after itself, so that they do not all send to the same peer first.
            for peer in sorted(wiring.links, key=lambda peer: (peer - me) % wiring.workers)
            if len(segments := np.flatnonzero(is_carried & (outgoing.receivers == peer)))
        }
        self._flows = trio.CapacityLimiter(_FIRST_FLOWS)
        self._room = float(_FIRST_FLOWS)  # for flows, by the rate that they have had
        self._turn = trio.Lock()

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        bundles = {peer: batch.trimmed(segments) for peer, segments in self._segments.items()}
        return partial(self._send, round_number, bundles)

    async def _send(self, round_number: int, bundles: dict[int, Bytes]) -> None:
        async with trio.open_nursery() as nursery, self._turn:
            for peer, body in bundles.items():
                await self._flows.acquire_on_behalf_of((round_number, peer))
                nursery.start_soon(self._deliver, round_number, peer, body)

    async def _deliver(self, round_number: int, peer: int, body: Bytes) -> None:
        link, began = self.wiring.links[peer], trio.current_time()
        flows = self._flows.borrowed_tokens
        link.post(messages.Bundle(self.wiring.order.attempt, round_number, body=body.data))
        await link.call(messages.Ping(), messages.Done)
        seconds = max(trio.current_time() - began, _LEAST_TIMED_S)
        flows = max(flows, self._flows.borrowed_tokens)
        room = flows * max(len(body), _LEAST_TIMED_BYTES) / seconds / _LEAST_FLOW_BYTES_PER_S
        self._room *= (room / self._room) ** _NEWS_WEIGHT
        self._flows.total_tokens = max(round(self._room), _LEAST_FLOWS)
        self._flows.release_on_behalf_of((round_number, peer))
