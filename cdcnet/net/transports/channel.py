"""A multicast endpoint on real sockets: reliable messages to groups, for a shuffle or for files."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NoReturn

import trio

from cdcnet.base.errors import MulticastError, explain
from cdcnet.net.hosts import MASTER, Hosts
from cdcnet.net.stream import Outflow
from cdcnet.net.transports.udp import BUFFER_BYTES, GroupSocket, group_addresses
from cdcnet.proto import messages
from cdcnet.proto.multicast import EVERYONE, SENDERS, Endpoint
from cdcnet.proto.rate import STEP_S

IP_UDP_BYTES = 28
REMEDY = "use --transport fanout, or auto"
# Polling reads many datagrams for each wake-up. It quickens before the buffer could fill.
_LONGEST_TICK_S = STEP_S / 2
_SHORTEST_TICK_S = 0.0005
_IDLE_TICK_S = 0.1
_TICKS_PER_BUFFER = 6

OnTick = Callable[[list[tuple[int, bytes]]], None]  # It gets each new message with its round.


def open_socket(
    session: messages.MulticastSession, hosts: Hosts, interface: str, shared_host: bool
) -> GroupSocket:
    """`shared_host` says that another member may be on this very host."""
    if ":" in interface:
        raise MulticastError(f"multicast needs IPv4 addresses in the hosts list; {REMEDY}")
    return GroupSocket(interface, hosts.nodes[MASTER].port, session.ttl, shared_host)


async def until(condition: Callable[[], bool]) -> None:
    while not condition():
        await trio.sleep(_LONGEST_TICK_S)


class Channel:
    def __init__(
        self, endpoint: Endpoint, socket: GroupSocket, key: bytes, groups: Iterable[int]
    ) -> None:
        """`groups` are all to which this host sends or listens."""
        self.socket = socket
        self._endpoint = endpoint
        self._addresses = group_addresses(key, [*groups, EVERYONE, SENDERS])
        self._busy_s = 0.0
        self._has_offered = trio.Event()

    @property
    def outflow(self) -> Outflow:
        return Outflow(self.socket.sent_bytes, self._busy_s)

    @property
    def notes(self) -> list[str]:
        if not self.socket.is_limited:
            return []
        return [
            "small socket buffers overflowed and slowed the multicast; set the sysctls "
            f"net.core.rmem_max and net.core.wmem_max to {BUFFER_BYTES} on the workers"
        ]

    async def run(
        self,
        joined: Sequence[int],
        on_tick: OnTick,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> NoReturn:
        """Started means that the groups are joined."""
        try:
            with self.socket:
                # The reports' group comes last, so a report shows that the joins are through.
                for group in (*joined, EVERYONE):
                    self.socket.join(self._addresses[group])
                task_status.started()
                tick_s, tick_bytes = _LONGEST_TICK_S, self.socket.buffer_bytes / _TICKS_PER_BUFFER
                while True:
                    moved = self._receive(on_tick) + self._transmit()
                    tick_s = tick_s * min(tick_bytes / max(moved, 1), 2)
                    tick_s = max(min(tick_s, self._endpoint.tick_s), _SHORTEST_TICK_S)
                    slept_at, is_sending = trio.current_time(), self._endpoint.is_sending
                    if self._endpoint.is_idle:
                        with trio.move_on_after(_IDLE_TICK_S):
                            await self._has_offered.wait()
                    else:
                        await trio.sleep(tick_s)
                    if is_sending:
                        self._busy_s += trio.current_time() - slept_at
        except OSError as error:
            raise MulticastError(f"cannot multicast: {explain(error)}; {REMEDY}") from None

    def offer(self, round_number: int, by_group: Mapping[int, memoryview]) -> None:
        self._endpoint.offer(round_number, by_group)
        self._has_offered.set()

    def leave(self, groups: Iterable[int]) -> None:
        for group in groups:
            self.socket.leave(self._addresses[group])

    def _receive(self, on_tick: OnTick) -> int:
        now, received, completed = time.monotonic(), 0, []
        for data, bursts, size in self.socket.receive():
            received += size
            completed += self._endpoint.receive(data, bursts, now)
        on_tick(completed)
        if received and self.socket.has_overflowed():
            self._endpoint.note_overrun()
        return received

    def _transmit(self) -> int:
        before = self.socket.sent_bytes
        for group, burst in self._endpoint.transmit(time.monotonic):
            self.socket.send(self._addresses[group], burst)
        return self.socket.sent_bytes - before
