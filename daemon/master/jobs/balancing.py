"""The master's part in balanced cuts. No worker knows the size of a V that it is to get."""

import numpy as np
import trio

from cdcnet.base.errors import ProtocolError
from cdcnet.engine.balancing import first_senders, sender_weights
from cdcnet.proto import messages
from cdcnet.schemes.model import Design


class RoundBalance:
    """It serves one round, and answers once every worker has mapped that."""

    def __init__(self, design: Design) -> None:
        self._members = design.members
        self._first_senders = first_senders(design.members)
        self._value_bytes = np.zeros(design.members.shape, np.int64)
        self._weights = np.zeros(design.members.shape, np.uint8)
        self._unheard = set(range(design.workers))
        self._is_settled = trio.Event()

    async def weigh(self, request: messages.ValuesSized) -> messages.SenderWeights:
        its_values = self._first_senders == request.worker
        if len(request.value_bytes) != its_values.sum():
            raise ProtocolError("a worker gave the sizes of another number of Vs")
        self._value_bytes[its_values] = request.value_bytes
        self._unheard.discard(request.worker)
        if not self._unheard:
            self._weights = sender_weights(self._members, self._value_bytes)
            self._is_settled.set()
        await self._is_settled.wait()
        its_groups = (self._members == request.worker).any(axis=1)
        return messages.SenderWeights(self._weights[its_groups].tobytes())
