"""Where each worker's part lies, if all of them write into one joined file."""

import numpy as np
import trio

from cdcnet.base.arrays import starts_of
from cdcnet.base.errors import ProtocolError
from cdcnet.proto import messages


class JoinedLayout:
    """The sizes are known once all is mapped, so no worker has to wait for another's shuffle."""

    def __init__(self, workers: int) -> None:
        self._sizes = np.zeros(workers, np.int64)
        self._unheard = set(range(workers))
        self._is_possible = True
        self._is_settled = trio.Event()

    async def place(self, request: messages.PlacePart) -> messages.PartPlaced:
        if request.part_bytes is None:
            self._is_possible = False
        elif len(request.part_bytes) != len(self._sizes):
            raise ProtocolError("a worker gave the sizes of another number of parts")
        else:
            self._sizes += request.part_bytes
        self._unheard.discard(request.worker)
        if not (self._unheard and self._is_possible):
            self._is_settled.set()
        await self._is_settled.wait()
        if not self._is_possible:
            return messages.PartPlaced(None)
        start, stop = starts_of(self._sizes)[request.worker : request.worker + 2].tolist()
        return messages.PartPlaced((start, stop))
