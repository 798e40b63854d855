"""A link to every other node, kept up for as long as the daemon runs."""

import errno
import ipaddress
import logging
import random
import socket
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from cdcnet.base.errors import CdcError, ClusterError, NodeLostError, explain
from cdcnet.base.limits import MAX_STRANGERS
from cdcnet.daemon.config import local_addresses
from cdcnet.net import connect
from cdcnet.net.connect import CLIENT, Identity
from cdcnet.net.link import Link

_FIRST_RETRY_S = 0.05
_LAST_RETRY_S = 1.0
_COMPLAINT_INTERVAL_S = 60

log = logging.getLogger("cdcnet")


async def listen(me: Identity) -> list[trio.SocketListener]:
    """On this node's own address. On all where that is behind NAT, or a name for loopback."""
    host = me.hosts.nodes[me.node]
    addresses: list[str | None] = [*local_addresses(host)]
    # Debian maps a machine's own name to 127.0.1.1, where its peers cannot reach it.
    only_loopback = all(ipaddress.ip_address(address or "").is_loopback for address in addresses)
    if not addresses or (
        only_loopback
        and host.name not in (*addresses, "localhost")
        and not all(local_addresses(other) for other in me.hosts.nodes)
    ):
        addresses = [None]
    try:
        groups = [await trio.open_tcp_listeners(host.port, host=address) for address in addresses]
    except OSError as error:
        in_use = error.errno == errno.EADDRINUSE
        remedy = "; stop what uses it, or give this node another port in the hosts list" * in_use
        raise ClusterError(f"cannot listen on {host}: {explain(error).lower()}{remedy}") from None
    return [listener for group in groups for listener in group]


class Mesh:
    """Each node dials those before it in the hosts list, so every pair has one link."""

    def __init__(self, me: Identity) -> None:
        self.me = me
        self.links: dict[int, Link] = {}
        self._reasons: dict[int, str] = {}
        self._changed = trio.Event()
        self._strangers: list[trio.CancelScope] = []
        self._complained_at: dict[str, float] = {}
        self._closed_bytes: Counter[tuple[int, str]] = Counter()

    def why_down(self, node: int) -> str:
        return self._reasons.get(node, f"{self.me.hosts.label(node)} has not connected")

    async def link_to(self, node: int) -> Link:
        """Waits for a link that is being made again."""
        with trio.move_on_after(self.me.timeout_s):
            while node not in self.links or self.links[node].closed.is_set():
                await self._changed.wait()
            return self.links[node]
        mine = self.me.hosts.label(self.me.node)
        raise NodeLostError(f"{mine} has no link to its peer: {self.why_down(node)}", node)

    def traffic(self) -> Counter[tuple[int, str]]:
        """Bytes by peer and direction since the daemon started."""
        return sum(map(_traffic_of, list(self.links.values())), self._closed_bytes.copy())

    async def run(
        self, listeners: list[trio.SocketListener], serve: Callable[[Link], Awaitable[None]]
    ) -> None:
        async with trio.open_nursery() as nursery:
            for node in range(self.me.node):
                nursery.start_soon(self._keep_dialling, node, serve)
            await trio.serve_listeners(partial(self._admit, serve=serve), listeners)

    async def _keep_dialling(self, node: int, serve: Callable[[Link], Awaitable[None]]) -> None:
        wait_s = _FIRST_RETRY_S
        while True:
            try:
                link = await connect.dial(self.me, node)
            except NodeLostError as error:
                self._reasons[node] = str(error)
                self._complain(str(error))
                wait_s = min(wait_s * 1.5, _LAST_RETRY_S)
            else:
                await self._hold(link, serve)
                wait_s = _FIRST_RETRY_S
            await trio.sleep(wait_s * random.uniform(0.5, 1))

    async def _admit(
        self, stream: trio.SocketStream, serve: Callable[[Link], Awaitable[None]]
    ) -> None:
        # The oldest stranger makes room, so that idle connections cannot lock the cluster out.
        if len(self._strangers) >= MAX_STRANGERS:
            self._strangers.pop(0).cancel()
        link, origin = None, "a client"
        with trio.CancelScope() as scope:
            self._strangers.append(scope)
            try:
                origin = stream.socket.getpeername()[0]
                link = await connect.accept(self.me, socket.socket(fileno=stream.socket.detach()))
            except (CdcError, OSError) as error:
                self._complain(f"refused a connection from {origin}: {error}")
            finally:
                if scope in self._strangers:
                    self._strangers.remove(scope)
        if link:
            await (serve(link) if link.node == CLIENT else self._hold(link, serve))

    async def _hold(self, link: Link, serve: Callable[[Link], Awaitable[None]]) -> None:
        if earlier := self.links.get(link.node):
            earlier.close("it connected again")
        self.links[link.node] = link
        self._changed.set()
        self._changed = trio.Event()
        log.info("connected to %s", link.label)
        try:
            await serve(link)
        finally:
            self._closed_bytes += _traffic_of(link)
            if self.links.get(link.node) is link:
                del self.links[link.node]
                self._reasons[link.node] = str(link.lost())
        log.warning("%s", link.lost())

    def _complain(self, text: str) -> None:
        """Log a fault once in a while, however often it recurs."""
        now = trio.current_time()
        self._complained_at = {
            said: at for said, at in self._complained_at.items() if now - at < _COMPLAINT_INTERVAL_S
        }
        if text not in self._complained_at and len(self._complained_at) < MAX_STRANGERS:
            self._complained_at[text] = now
            log.warning("%s", text)


def _traffic_of(link: Link) -> Counter[tuple[int, str]]:
    stream = link.stream
    return Counter(
        {(link.node, "sent"): stream.sent_bytes, (link.node, "received"): stream.received_bytes}
    )
