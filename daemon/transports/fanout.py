"""Group multicast emulated over TCP: a copy of each message for each receiver."""

from functools import partial

import numpy as np

from cdcnet.base.arrays import Flags, Ints
from cdcnet.daemon.transports.base import Sending, Transport, Wiring
from cdcnet.engine.coder import Batch


class Fanout(Transport):
    def __init__(self, wiring: Wiring, carried: Flags | None = None) -> None:
        """`carried` says which outgoing messages go this way; by default, all."""
        super().__init__(wiring)
        outgoing = wiring.itinerary.outgoing
        receivers = outgoing.receivers
        if carried is not None:
            receivers = np.where(carried[outgoing.message], receivers, -1)
        self._segments: dict[int, Ints] = {
            peer: segments
            for peer in wiring.links
            if len(segments := np.flatnonzero(receivers == peer))
        }

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        bundles = {peer: [batch.trimmed(segments)] for peer, segments in self._segments.items()}
        return partial(self.send_bundles, round_number, bundles)
