"""Group multicast emulated over TCP: a copy of each message for each receiver."""

from functools import partial

import numpy as np
import trio

from cdcnet.base.arrays import Bytes, Flags, Ints
from cdcnet.net.transports.base import Sending, Transport, TransportContext
from cdcnet.net.transports.flows import FlowLimiter
from cdcnet.net.transports.traits import Traits
from cdcnet.proto.bundles import Batch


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
        self._flows = FlowLimiter({peer: context.links[peer].stream for peer in self._segments})
        self._turn = trio.Lock()

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        bundles = {peer: batch.trimmed(segments) for peer, segments in self._segments.items()}
        return partial(self._send, round_number, bundles)

    async def _send(self, round_number: int, bundles: dict[int, Bytes]) -> None:
        """To all the peers at once, where the link has room for that."""
        async with trio.open_nursery() as nursery, self._turn:
            while bundles:
                admitted = await self._flows.admit({peer: len(bundles[peer]) for peer in bundles})
                some = {peer: [bundles.pop(peer)] for peer in admitted}
                nursery.start_soon(self.send_bundles, round_number, some)
