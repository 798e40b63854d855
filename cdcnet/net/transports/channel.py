"""A multicast endpoint on real sockets: reliable messages to groups, for a shuffle or for files."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NoReturn

import trio

from cdcnet.base.errors import MulticastError, explain
from cdcnet.base.ticker import Ticker
from cdcnet.net.hosts import MASTER, Hosts
from cdcnet.net.stream import Outflow
from cdcnet.net.transports.addresses import group_addresses
from cdcnet.net.transports.udp import BUFFER_BYTES, GroupSocket
from cdcnet.proto import messages
from cdcnet.proto.multicast import EVERYONE, SENDERS, Endpoint
from cdcnet.proto.rate import STEP_S

IP_UDP_BYTES = 28
REMEDY = "use --transport fanout, or auto"
# Polling reads many datagrams for each wake-up. It quickens before the buffer could fill.
_SHORTEST_READ_INTERVAL_S = 0.0005
_LONGEST_READ_INTERVAL_S = 2 * STEP_S
_READS_PER_BUFFER = 6
_POLL_S = STEP_S / 2

# It gets each new message with its round. It runs in the ticker's thread, after each read.
OnRead = Callable[[list[tuple[int, bytes]]], None]


def open_socket(
    session: messages.MulticastSession, hosts: Hosts, interface: str, shared_host: bool
) -> GroupSocket:
    """`shared_host` says that another member may be on this very host."""
    if ":" in interface:
        raise MulticastError("multicast needs IPv4 addresses in the hosts list", REMEDY)
    return GroupSocket(session.key, interface, hosts.nodes[MASTER].port, session.ttl, shared_host)


async def until(condition: Callable[[], bool]) -> None:
    while not condition():
        await trio.sleep(_POLL_S)


class Channel:
    """A ticker drives the endpoint, so whatever else changes that must hold the ticker's lock."""

    def __init__(
        self, endpoint: Endpoint, socket: GroupSocket, key: bytes, groups: Iterable[int]
    ) -> None:
        """`groups` are all to which this host sends or listens."""
        self.socket = socket
        self._endpoint = endpoint
        self._addresses = group_addresses(key, [*groups, EVERYONE, SENDERS])
        self._busy_s = 0.0
        self._ticked_at = self._read_at = time.monotonic()
        self._read_interval_s = _POLL_S
        self._was_sending = False
        self.ticker = Ticker()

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
        on_read: OnRead,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> NoReturn:
        """Started means that the groups are joined."""
        try:
            with self.socket:
                # The reports' group comes last, so a report shows that the joins are through.
                for group in (*joined, EVERYONE):
                    self.socket.join(self._addresses[group])
                task_status.started()
                read_bytes = self.socket.buffer_bytes / _READS_PER_BUFFER
                await self.ticker.run(partial(self._tick, on_read, read_bytes))
        except OSError as error:
            raise MulticastError(f"cannot multicast: {explain(error)}", REMEDY) from None

    def offer(self, round_number: int, by_group: Mapping[int, memoryview]) -> None:
        with self.ticker.lock:
            was_sending = self._endpoint.is_sending
            self._endpoint.offer(round_number, by_group)
        if not was_sending:
            self.ticker.wake()

    def leave(self, groups: Iterable[int]) -> None:
        for group in groups:
            self.socket.leave(self._addresses[group])

    def _tick(self, on_read: OnRead, read_bytes: float) -> float:
        """Each read should find about `read_bytes` at the most."""
        endpoint, now, sent_before = self._endpoint, time.monotonic(), self.socket.sent_bytes
        self._busy_s += (now - self._ticked_at) * self._was_sending
        self._ticked_at, unread_s, received = now, now - self._read_at, 0
        if reads := endpoint.needs_news(now) or 2 * unread_s >= self._read_interval_s:
            self._read_at, received = now, self._read(on_read, now)
        for group, burst in endpoint.transmit(time.monotonic):
            self.socket.send(self._addresses[group], burst)
        if reads:
            moved = max(received + self.socket.sent_bytes - sent_before, 1)
            interval_s = min(unread_s * read_bytes / moved, 2 * self._read_interval_s)
            self._read_interval_s = min(
                max(interval_s, _SHORTEST_READ_INTERVAL_S), _LONGEST_READ_INTERVAL_S
            )
        self._was_sending = endpoint.is_sending
        return min(self._read_interval_s, endpoint.pause_s)

    def _read(self, on_read: OnRead, now: float) -> int:
        received, completed = 0, []
        for data, bursts, size in self.socket.receive():
            received += size
            completed += self._endpoint.receive(data, bursts, now)
        on_read(completed)
        if received and self.socket.has_overflowed(received):
            self._endpoint.note_overrun()
        return received
