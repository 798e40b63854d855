"""Under the serial schedule, the workers send one at a time."""

import trio


class Turns:
    """They go down the workers' numbers, and start again at the top for each round.

    A relayed message goes up those numbers. So the next sender is the last to get the present one's
    messages, and its link is not taken up with passing them on.
    """

    def __init__(self, workers: int) -> None:
        self._permits = [trio.Semaphore(0) for _ in range(workers)]
        self._sender = workers - 1
        self._permits[self._sender].release()

    async def take(self, worker: int) -> None:
        await self._permits[worker].acquire()

    def end(self) -> None:
        self._sender = (self._sender - 1) % len(self._permits)
        self._permits[self._sender].release()
