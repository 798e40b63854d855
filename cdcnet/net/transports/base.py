"""What a transport provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import trio

from cdcnet.base.arrays import Bytes, Flags, Ints
from cdcnet.net.connect import Identity
from cdcnet.net.link import Link, Posts
from cdcnet.net.stream import Outflow
from cdcnet.net.transports.distribution import DirectDistributor, Distributor
from cdcnet.net.transports.inbox import Inbox
from cdcnet.net.transports.traits import Traits
from cdcnet.proto import messages
from cdcnet.proto.bundles import Arrivals, Batch, Messages

Sending = Callable[[], Awaitable[None]]


@dataclass(frozen=True)
class TransportContext:
    """One worker's place in one attempt. Workers go by their number in the design."""

    identity: Identity
    order: messages.RunAttempt
    members: Ints  # Each of the design's groups is a row.
    outgoing: Messages
    incoming: Messages
    master: Link
    links: Mapping[int, Link]  # Each peer has a link.
    inbox: Inbox

    @property
    def me(self) -> int:
        return self.order.nodes.index(self.identity.node)

    @property
    def workers(self) -> int:
        return len(self.order.nodes)

    @property
    def is_abroad(self) -> Flags:
        """By worker, and last for the master: whether it is in another zone than this worker."""
        zones = np.roll(self.order.zones or [0] * (self.workers + 1), -1)
        return np.asarray(zones != zones[self.me])


class Transport(ABC):
    traits: ClassVar[Traits]
    distributor: ClassVar[type[Distributor]] = DirectDistributor  # It brings files to holders.

    def __init__(self, context: TransportContext, sends: Flags, receives: Flags) -> None:
        """`sends` and `receives` say which outgoing and incoming messages go this way."""
        self.context = context
        self._sent_to: set[int] = set()  # These peers have had bundles from `post_bundle`.

    @property
    def datagram_bytes(self) -> int:
        """What it has sent apart from the TCP mesh."""
        return 0

    @property
    def datagram_network_bytes(self) -> int:
        """The same, with the headers of the frames."""
        return self.datagram_bytes

    @property
    def bytes_to_master(self) -> int:
        """What it has sent for the master to pass on."""
        return 0

    @property
    def shared_outflow(self) -> Outflow:
        """What it has sent once for several receivers, and how long that took."""
        return Outflow()

    @property
    def repairs(self) -> int:
        """How many datagrams it has sent again."""
        return 0

    @property
    def notes(self) -> list[str]:
        """Returns notes for the job's report."""
        return []

    @abstractmethod
    def prepare(self, round_number: int, batch: Batch) -> Sending:
        """Arrange a round's bytes, in a thread. The result sends them."""

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Work in the background until the attempt ends. Started means ready to receive."""
        task_status.started()

    async def probe(self) -> None:  # noqa: B027
        """Raise if this transport does not get through. Every worker has started by now."""

    def arrived(self, round_number: int, arrivals: Arrivals, found: Ints) -> None:  # noqa: B027
        """These messages have come over the TCP mesh, and are in the inbox."""

    async def flush(self) -> None:
        """Wait until all that it has sent is with its first receivers."""
        async with trio.open_nursery() as nursery:
            for peer in sorted(self._sent_to):
                nursery.start_soon(self.context.links[peer].worker.ping)

    async def send_bundles(self, round_number: int, bundles: Mapping[int, Iterable[Bytes]]) -> None:
        """Sends each peer its bundles, all at once."""
        with Posts() as posts:
            for peer, bodies in bundles.items():
                for body in bodies:
                    self.post_bundle(posts, round_number, peer, body)
            await posts.written()

    def post_bundle(self, posts: Posts, round_number: int, peer: int, body: Bytes) -> None:
        context = self.context
        posts.to(context.links[peer]).bundle(context.order.attempt, round_number, body.data)
        self._sent_to.add(peer)
