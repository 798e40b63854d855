"""What a link needs of a connection."""

import ipaddress
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol

from cdcnet.net.hosts import Host


class Outflow(NamedTuple):
    moved_bytes: int = 0
    busy_s: float = 0.0  # with some bytes under way

    def since(self, before: "Outflow") -> "Outflow":
        return Outflow(self.moved_bytes - before.moved_bytes, self.busy_s - before.busy_s)


class Stream(Protocol):
    """For one reading task and one writing task. Every failure is an OSError."""

    # Known once the handshake has begun.
    local_address: str
    peer_address: str
    mtu: int

    sent_bytes: int
    received_bytes: int

    async def handshake(self) -> None: ...

    async def send(self, *parts: memoryview) -> None: ...

    async def receive_exactly(self, target: memoryview) -> None: ...

    def arrived_bytes(self) -> int:
        """All that has come from the peer, whether or not it has been read."""

    def outflow(self) -> Outflow:
        """All that the peer's machine has acknowledged. Nothing, once it is closed."""

    def network_bytes(self) -> tuple[int, int]:
        """What has been sent and what has come, with the headers of all their packets."""

    def close(self) -> None: ...


Connector = Callable[[Host], Awaitable[Stream]]


def stays_within_host(stream: Stream) -> bool:
    """Whether it never touches the cluster's network. That may be loopback itself."""
    return is_local(stream) and not ipaddress.ip_address(stream.peer_address).is_loopback


def is_local(stream: Stream) -> bool:
    """Whether the peer is on this machine."""
    return stream.peer_address == stream.local_address or stream.peer_address.startswith("127.")
