"""Group multicast emulated over TCP: a copy of each message for each receiver."""

from functools import partial

import numpy as np

from cdcnet.base.arrays import Flags, Ints
from cdcnet.net.transports.base import Sending, Transport, Wiring
from cdcnet.net.transports.traits import Traits
from cdcnet.proto.bundles import Batch


class Fanout(Transport):
    traits = Traits(name="fanout", origin_sends_once=False, sends_padding=False, is_automatic=True)

    def __init__(self, wiring: Wiring, sends: Flags, receives: Flags) -> None:
        super().__init__(wiring, sends, receives)
        outgoing = wiring.outgoing
        is_carried = sends[outgoing.message]
        self._segments: dict[int, Ints] = {
            peer: segments
            for peer in wiring.links
            if len(segments := np.flatnonzero(is_carried & (outgoing.receivers == peer)))
        }

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        bundles = {peer: [batch.trimmed(segments)] for peer, segments in self._segments.items()}
        return partial(self.send_bundles, round_number, bundles)
