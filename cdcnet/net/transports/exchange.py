"""One worker's traffic in one attempt: each message goes by the transport that carries it."""

import numpy as np
import trio

from cdcnet.base.arrays import Flags
from cdcnet.net import transports
from cdcnet.net.transports.base import Sending, Transport, Wiring
from cdcnet.net.transports.traits import Traits
from cdcnet.proto import messages
from cdcnet.proto.bundles import Batch, Messages


def _open_transports(wiring: Wiring) -> list[Transport]:
    chosen = transports.find(wiring.order.transport)

    def carried_by(traits: Traits, table: Messages) -> Flags:
        counts = table.receiver_counts
        its_counts = [n for n in set(counts.tolist()) if transports.carrier(chosen, n) == traits]
        return np.isin(counts, its_counts)

    return [
        transports.transport_class(traits.name)(
            wiring, carried_by(traits, wiring.outgoing), carried_by(traits, wiring.incoming)
        )
        for traits in dict.fromkeys([chosen, transports.carrier(chosen, receivers=1)])
    ]


class Exchange:
    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self._transports = _open_transports(wiring)
        self._tcp_bytes_before = self._tcp_bytes()

    @property
    def wire_bytes(self) -> int:
        """What this worker has written to its sockets for its peers, encryption included."""
        to_master = sum(transport.bytes_to_master for transport in self._transports)
        return self._tcp_bytes() - self._tcp_bytes_before + self.datagram_bytes + to_master

    @property
    def datagram_bytes(self) -> int:
        return sum(transport.datagram_bytes for transport in self._transports)

    @property
    def repairs(self) -> int:
        return sum(transport.repairs for transport in self._transports)

    @property
    def notes(self) -> list[str]:
        return [note for transport in self._transports for note in transport.notes]

    async def start(self, nursery: trio.Nursery) -> None:
        """Get ready to receive. From then on, losing a peer fails the nursery."""
        for transport in self._transports:
            await nursery.start(transport.run)
        for link in self.wiring.links.values():
            nursery.start_soon(link.watch)

    async def probe(self) -> None:
        for transport in self._transports:
            await transport.probe()

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        """Arrange a round's bytes, in a thread. The result sends them."""
        sendings = [transport.prepare(round_number, batch) for transport in self._transports]

        async def send() -> None:
            async with trio.open_nursery() as nursery:
                for sending in sendings:
                    nursery.start_soon(sending)

        return send

    def receive(self, bundle: messages.Bundle) -> None:
        arrivals, found = self.wiring.inbox.add(bundle.round, bundle.body)
        for transport in self._transports:
            transport.arrived(bundle.round, arrivals, found)

    async def flush(self) -> None:
        """Wait until all that was sent has reached its first receivers."""
        async with trio.open_nursery() as nursery:
            for link in self.wiring.links.values():
                nursery.start_soon(link.call, messages.Ping(), messages.Done)
        for transport in self._transports:
            await transport.flush()

    def _tcp_bytes(self) -> int:
        return sum(link.stream.sent_bytes for link in self.wiring.links.values())
