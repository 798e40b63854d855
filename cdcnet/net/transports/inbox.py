"""Where every transport leaves the messages that it receives."""

import trio

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import ProtocolError
from cdcnet.proto.bundles import Arrivals, Messages


class Inbox:
    """Holds each round's messages until all have come.

    It needs no limit of its own. A peer cannot finish a round without this worker's messages, so
    it is never more than its window of rounds ahead.
    """

    def __init__(self, expected: Messages, rounds: int) -> None:
        self._expected = expected
        self._unfinished = set(range(rounds))
        self._rounds: dict[int, tuple[Arrivals, trio.Event]] = {}

    def add(self, round_number: int, bundle: memoryview) -> tuple[Arrivals, Ints]:
        """Returns the round's arrivals, and which messages the bundle added to them."""
        arrivals, complete = self._round(round_number)
        found = arrivals.add(bundle)
        if not arrivals.missing:
            complete.set()
        return arrivals, found

    async def wait(self, round_number: int) -> None:
        arrivals, complete = self._round(round_number)
        if arrivals.missing:
            await complete.wait()

    def take(self, round_number: int) -> Arrivals:
        self._unfinished.remove(round_number)
        return self._rounds.pop(round_number)[0]

    def _round(self, number: int) -> tuple[Arrivals, trio.Event]:
        if number not in self._unfinished:
            raise ProtocolError(f"a worker sent messages for round {number}, which is not open")
        if number not in self._rounds:
            self._rounds[number] = Arrivals(self._expected), trio.Event()
        return self._rounds[number]
