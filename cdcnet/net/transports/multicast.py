"""IP multicast: each message crosses the network once. The protocol is in proto/multicast.py."""

import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import trio

from cdcnet.base import limits
from cdcnet.base.arrays import Flags
from cdcnet.base.errors import MulticastError, explain
from cdcnet.net.hosts import MASTER
from cdcnet.net.interface import outward
from cdcnet.net.stream import Outflow, is_local
from cdcnet.net.transports.base import Sending, Transport, TransportContext
from cdcnet.net.transports.traits import TCP_GOODPUT, Traits
from cdcnet.net.transports.udp import BUFFER_BYTES, GroupSocket, group_addresses
from cdcnet.proto.bundles import Batch
from cdcnet.proto.datagrams import FRAGMENT_OVERHEAD_BYTES, FRAME_HEADER_BYTES
from cdcnet.proto.multicast import EVERYONE, Endpoint
from cdcnet.proto.rate import STEP_S, Pacer
from cdcnet.specs.design import NOBODY

_IP_UDP_BYTES = 28
_USUAL_MTU = 1500
_GOLDEN_STEP = 2654435769
_PROBE_S = 3.0
_STALL_TIMEOUTS = 2  # longer than the master takes to notice a dead worker
# Polling reads many datagrams for each wake-up. It quickens before the buffer could fill.
_LONGEST_TICK_S = STEP_S / 2
_SHORTEST_TICK_S = 0.0005
_TICKS_PER_BUFFER = 6
_REMEDY = "use --transport fanout, or auto"


class Multicast(Transport):
    traits = Traits(
        name="multicast",
        origin_sends_once=True,
        crosses_once=True,
        sends_padding=True,
        packet_payload_bytes=_USUAL_MTU - _IP_UDP_BYTES - FRAGMENT_OVERHEAD_BYTES,
        packet_header_bytes=FRAME_HEADER_BYTES + FRAGMENT_OVERHEAD_BYTES,
        link_time_factor=TCP_GOODPUT,  # its packets have none of TCP's headers
        ramp_s=0.3,
        work_per_byte=9,
        work_per_message=50_000,
        max_workers=limits.MAX_MULTICAST_WORKERS,
        max_groups=limits.MAX_MULTICAST_GROUPS,
        needs_ip_multicast=True,
        is_automatic=True,
    )

    def __init__(self, context: TransportContext, sends: Flags, receives: Flags) -> None:
        super().__init__(context, sends, receives)
        session, settings = context.order.multicast, context.order.job.settings
        assert session
        self._messages = np.flatnonzero(sends)
        # Groups go out in order of number. In the design's order, all senders would crowd the same
        # receivers at once; steps of the golden ratio spread neighbours as far as can be.
        scattered = np.argsort(np.arange(len(context.members)) * _GOLDEN_STEP % (1 << 32))
        self._groups: list[int] = np.argsort(scattered)[context.outgoing.groups[sends]].tolist()
        self._addresses = group_addresses(session.key, [*self._groups, EVERYONE])
        table = context.members[scattered]
        weight = len(self._groups) * context.workers / max(int((table != NOBODY).sum()), 1)
        self._endpoint = Endpoint(
            session.key,
            context.me,
            context.workers,
            {group: table[group][table[group] != NOBODY].tolist() for group in self._groups},
            session.mtu - _IP_UDP_BYTES,
            Pacer(max(weight, 0.1), settings.multicast_rate and settings.multicast_rate / 8),
        )
        self._expected = int(np.count_nonzero(receives))
        self._completed: dict[int, list[bytes]] = defaultdict(list)
        streams = [link.stream for link in (context.master, *context.links.values())]
        self._interface = outward(streams).local_address
        shared_host = any(is_local(link.stream) for link in context.links.values())
        port = context.identity.hosts.nodes[MASTER].port
        self._socket = GroupSocket(self._interface, port, settings.multicast_ttl, shared_host)
        self._busy_s = 0.0

    @property
    def datagram_bytes(self) -> int:
        return self._socket.sent_bytes

    @property
    def shared_outflow(self) -> Outflow:
        return Outflow(self._socket.sent_bytes, self._busy_s)

    @property
    def repairs(self) -> int:
        return self._endpoint.repairs

    @property
    def notes(self) -> list[str]:
        if not self._socket.is_limited:
            return []
        return [
            "small socket buffers overflowed and slowed the multicast; set the sysctls "
            f"net.core.rmem_max and net.core.wmem_max to {BUFFER_BYTES} on the workers"
        ]

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        if ":" in self._interface:
            raise MulticastError(f"multicast needs IPv4 addresses in the hosts list; {_REMEDY}")
        try:
            with self._socket:
                # The reports' group comes last, so a report shows that the joins are through.
                for address in self._addresses.values():
                    self._socket.join(address)
                task_status.started()
                tick_s, tick_bytes = _LONGEST_TICK_S, self._socket.buffer_bytes / _TICKS_PER_BUFFER
                while True:
                    moved = self._receive() + self._transmit()
                    tick_s = tick_s * min(tick_bytes / max(moved, 1), 2)
                    tick_s = max(min(tick_s, self._endpoint.tick_s), _SHORTEST_TICK_S)
                    slept_at, is_sending = trio.current_time(), self._endpoint.is_sending
                    await trio.sleep(tick_s)
                    if is_sending:
                        self._busy_s += trio.current_time() - slept_at
        except OSError as error:
            raise MulticastError(f"cannot multicast: {explain(error)}; {_REMEDY}") from None

    async def probe(self) -> None:
        with trio.move_on_after(_PROBE_S):
            return await self._until(lambda: not self._endpoint.unheard())
        if unheard := self._endpoint.unheard():
            raise MulticastError(
                f"multicast does not get through: nothing came from {self._label(unheard[0])} in "
                f"{_PROBE_S:.0f} s. A switch, a firewall or a cloud network such as a default AWS "
                f"VPC drops it; {_REMEDY}"
            )

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        starts = batch.starts.tolist()
        by_group = {
            group: batch.data.data[starts[message] : starts[message + 1]]
            for group, message in zip(self._groups, self._messages.tolist(), strict=True)
        }

        async def send() -> None:
            if by_group:
                self._endpoint.offer(round_number, by_group)

        return send

    async def flush(self) -> None:
        await self._until(lambda: self._endpoint.is_delivered)

    def _receive(self) -> int:
        now, received = time.monotonic(), 0
        for data, bursts, size in self._socket.receive():
            received += size
            self._keep(self._endpoint.receive(data, bursts, now))
        patience_s = _STALL_TIMEOUTS * self.context.identity.timeout_s
        if stalled := self._endpoint.stalled(now, patience_s):
            raise MulticastError(
                f"multicast from {self._label(stalled[0])} has stopped. A switch that snoops IGMP "
                f"forgets groups after about 260 s unless the network has a querier; {_REMEDY}"
            )
        if received and self._socket.has_overflowed():
            self._endpoint.note_overrun()
        return received

    def _keep(self, messages: list[tuple[int, bytes]]) -> None:
        """The inbox gets a round's messages as one bundle, as it is slow with many small ones."""
        completed = self._completed
        for round_number, message in messages:
            completed[round_number].append(message)
        for number in [one for one, whole in completed.items() if len(whole) >= self._expected]:
            self.context.inbox.add(number, memoryview(b"".join(completed.pop(number))))

    def _transmit(self) -> int:
        before = self._socket.sent_bytes
        for group, burst in self._endpoint.transmit(time.monotonic):
            self._socket.send(self._addresses[group], burst)
        return self._socket.sent_bytes - before

    def _label(self, worker: int) -> str:
        return self.context.identity.hosts.label(self.context.order.nodes[worker])

    @staticmethod
    async def _until(condition: Callable[[], bool]) -> None:
        while not condition():
            await trio.sleep(_LONGEST_TICK_S)
