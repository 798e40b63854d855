"""How messages get from their sender to the rest of their group."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass

import trio

from cdcnet.base.arrays import Bytes, Ints
from cdcnet.base.errors import ProtocolError
from cdcnet.daemon.node import Node
from cdcnet.engine.coder import Arrivals, Batch
from cdcnet.engine.itinerary import Itinerary, Messages
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.schemes.model import Design

Sending = Callable[[], Awaitable[None]]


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


@dataclass(frozen=True)
class Wiring:
    node: Node
    order: messages.RunAttempt
    design: Design
    itinerary: Itinerary
    links: Mapping[int, Link]  # to the peers, by their number in the design
    inbox: Inbox


class Transport(ABC):
    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.repairs = 0
        self._tcp_bytes_before = self._tcp_bytes()

    @property
    def wire_bytes(self) -> int:
        """What this worker has written to its sockets for its peers, encryption included."""
        return self._tcp_bytes() - self._tcp_bytes_before

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Work in the background until the attempt ends. Started means ready to receive."""
        task_status.started()

    async def probe(self) -> None:  # noqa: B027
        """Raise if this transport does not get through. Every worker has started by now."""

    @abstractmethod
    def prepare(self, round_number: int, batch: Batch) -> Sending:
        """Arrange a round's bytes, in a thread. The result sends them."""

    def receive(self, bundle: messages.Bundle) -> None:
        self.wiring.inbox.add(bundle.round, bundle.body)

    async def flush(self) -> None:
        """Wait until all that was sent has reached its first receivers."""
        async with trio.open_nursery() as nursery:
            for link in self.wiring.links.values():
                nursery.start_soon(link.call, messages.Ping(), messages.Done)

    async def send_bundles(self, round_number: int, bundles: Mapping[int, Iterable[Bytes]]) -> None:
        """To all the peers at once."""

        async def send_to(link: Link, bodies: Iterable[Bytes]) -> None:
            for body in bodies:
                await link.send(
                    messages.Bundle(self.wiring.order.attempt, round_number, body=body.data)
                )

        async with trio.open_nursery() as nursery:
            for peer, bodies in bundles.items():
                nursery.start_soon(send_to, self.wiring.links[peer], bodies)

    def _tcp_bytes(self) -> int:
        return sum(link.stream.sent_bytes for link in self.wiring.links.values())
