"""Group multicast emulated over TCP: a copy of each message for each receiver."""

from functools import partial

import numpy as np
import trio

from cdcnet.base.arrays import Bytes, Flags, Ints, starts_of
from cdcnet.net.link import Posts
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
        by_peer: dict[int, Ints] = {
            peer: segments
            # Each starts after itself, so that they do not all send to the same peer first.
            for peer in sorted(context.links, key=lambda peer: (peer - me) % context.workers)
            if len(segments := np.flatnonzero(is_carried & (outgoing.receivers == peer)))
        }
        self._peers = list(by_peer)
        self._segments = np.concatenate([np.empty(0, np.int64), *by_peer.values()])
        self._bounds = starts_of(np.array(list(map(len, by_peer.values())), np.int64))
        self._flows = FlowLimiter({peer: context.links[peer].stream for peer in self._peers})
        self._turn = trio.Lock()

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        bundles = batch.trimmed(self._segments, self._bounds) if self._peers else []
        return partial(self._send, round_number, dict(zip(self._peers, bundles, strict=True)))

    async def _send(self, round_number: int, bundles: dict[int, Bytes]) -> None:
        """To all the peers at once, where the link has room for that."""
        with Posts() as posts:
            async with self._turn:
                while bundles:
                    sizes = {peer: len(bundle) for peer, bundle in bundles.items()}
                    for peer in await self._flows.admit(sizes):
                        self.post_bundle(posts, round_number, peer, bundles.pop(peer))
            await posts.written()
