"""One worker's traffic in one attempt: each message goes by the transport that carries it."""

import numpy as np
import trio

from cdcnet.base.arrays import Flags
from cdcnet.net import transports
from cdcnet.net.transports.base import Sending, Transport, TransportContext
from cdcnet.net.transports.traits import Traits
from cdcnet.proto import messages
from cdcnet.proto.bundles import Batch, Messages


def _open_transports(context: TransportContext) -> list[Transport]:
    chosen = transports.find(context.order.transport)

    def carried_by(traits: Traits, table: Messages) -> Flags:
        counts = table.receiver_counts
        its_counts = [n for n in set(counts.tolist()) if transports.carrier(chosen, n) == traits]
        return np.isin(counts, its_counts)

    opened = []
    for traits in dict.fromkeys([chosen, transports.carrier(chosen, receivers=1)]):
        sends, receives = carried_by(traits, context.outgoing), carried_by(traits, context.incoming)
        if traits == chosen or sends.any() or receives.any():
            opened.append(transports.transport_class(traits.name)(context, sends, receives))
    return opened


class Exchange:
    def __init__(self, context: TransportContext) -> None:
        self.context = context
        self._transports = _open_transports(context)
        attempt = context.order.attempt
        self._sent = {peer: link.count_sent(attempt) for peer, link in context.links.items()}
        self._flowed_before = {peer: link.stream.outflow() for peer, link in context.links.items()}
        outgoing = context.outgoing
        self._leaves_zone = np.bincount(outgoing.message, context.is_abroad[outgoing.receivers]) > 0
        # In all the rounds that have been prepared.
        self._message_bytes = np.zeros(len(outgoing.ids), np.int64)
        self._segment_bytes = np.zeros(len(outgoing.receivers), np.int64)

    @property
    def wire_bytes(self) -> int:
        """What this worker has written to its sockets for its peers, encryption included."""
        return sum(self._tcp_bytes().values()) + self.datagram_bytes + self._bytes_to_master

    @property
    def cross_zone_bytes(self) -> int:
        """Counts the wire's bytes that left the zone. A datagram counts once."""
        is_abroad, sizes = self.context.is_abroad, self._message_bytes
        tcp_bytes = sum(size for peer, size in self._tcp_bytes().items() if is_abroad[peer])
        leaving = int(sizes[self._leaves_zone].sum()) / max(int(sizes.sum()), 1)
        to_master = self._bytes_to_master if is_abroad[-1] else 0
        return tcp_bytes + round(self.datagram_bytes * leaving) + to_master

    @property
    def _bytes_to_master(self) -> int:
        return sum(transport.bytes_to_master for transport in self._transports)

    @property
    def datagram_bytes(self) -> int:
        return sum(transport.datagram_bytes for transport in self._transports)

    @property
    def datagram_network_bytes(self) -> int:
        return sum(transport.datagram_network_bytes for transport in self._transports)

    @property
    def repairs(self) -> int:
        return sum(transport.repairs for transport in self._transports)

    @property
    def notes(self) -> list[str]:
        return [note for transport in self._transports for note in transport.notes]

    @property
    def planned_bytes(self) -> int:
        """Estimates what the prepared rounds put on this worker's link."""
        once = transports.find(self.context.order.transport).crosses_once
        return int((self._message_bytes if once else self._segment_bytes).sum())

    def flows(self) -> list[messages.Flow]:
        context = self.context
        planned = np.bincount(context.outgoing.receivers, self._segment_bytes, context.workers + 1)
        outflows = {
            peer: link.stream.outflow().since(self._flowed_before[peer])
            for peer, link in context.links.items()
        }
        outflows[context.workers] = self._transports[0].shared_outflow
        return [
            messages.Flow(peer, int(planned[peer]), max(moved_bytes, 0), max(int(busy_s * 1000), 0))
            for peer, (moved_bytes, busy_s) in outflows.items()
        ]

    async def start(self, nursery: trio.Nursery) -> None:
        """Get ready to receive. From then on, losing a peer fails the nursery."""
        for transport in self._transports:
            await nursery.start(transport.run)
        for link in self.context.links.values():
            nursery.start_soon(link.watch)

    async def probe(self) -> None:
        for transport in self._transports:
            await transport.probe()

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        """Arrange a round's bytes, in a thread. The result sends them."""
        self._message_bytes += np.diff(batch.starts)
        self._segment_bytes += batch.segment_bytes
        sendings = [transport.prepare(round_number, batch) for transport in self._transports]
        if len(sendings) == 1:
            return sendings[0]

        async def send() -> None:
            async with trio.open_nursery() as nursery:
                for sending in sendings:
                    nursery.start_soon(sending)

        return send

    def receive(self, round_number: int, bundle: memoryview) -> None:
        arrivals, found = self.context.inbox.add(round_number, bundle)
        for transport in self._transports:
            transport.arrived(round_number, arrivals, found)

    async def flush(self) -> None:
        """Wait until all that was sent has reached its first receivers."""
        for transport in self._transports:
            await transport.flush()

    def _tcp_bytes(self) -> dict[int, int]:
        """Counts the bytes that were sent to each peer over TCP."""
        return {peer: count.size for peer, count in self._sent.items()}
