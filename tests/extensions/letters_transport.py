"""A transport in one module: each receiver gets each message whole, in a bundle of its own."""

from functools import partial

import numpy as np

from cdcnet.net import transports
from cdcnet.net.transports.base import Transport
from cdcnet.net.transports.traits import Traits


class Letters(Transport):
    traits = Traits(
        name="letters",
        origin_sends_once=False,
        sends_padding=True,
        max_groups=5,
        is_automatic=False,
    )

    def __init__(self, context, sends, receives):
        super().__init__(context, sends, receives)
        self._sends = sends

    def prepare(self, round_number, batch):
        outgoing, bundles = self.context.outgoing, {}
        for message, receiver in zip(outgoing.message, outgoing.receivers.tolist(), strict=True):
            if self._sends[message]:
                bundles.setdefault(receiver, []).append(batch.whole(np.array([message])))
        return partial(self.send_bundles, round_number, bundles)


transports.TRANSPORTS.append(Letters)
