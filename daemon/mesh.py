"""A link to every other node, kept up for as long as the daemon runs."""

import logging
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial

import trio

from cdcnet.base.errors import CdcError, NodeLostError
from cdcnet.base.limits import MAX_STRANGERS
from cdcnet.daemon.listening import Listening
from cdcnet.model.fields import CLIENT
from cdcnet.net import connect
from cdcnet.net.connect import Identity
from cdcnet.net.link import Link
from cdcnet.net.stream import Stream, stays_within_host

_FIRST_RETRY_S = 0.05
_LAST_RETRY_S = 1.0
_COMPLAINT_INTERVAL_S = 60

log = logging.getLogger("cdcnet")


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
        self._open_links: list[Link] = []  # These include the clients'.
        self._closed_network_bytes = (0, 0)

    def why_down(self, node: int) -> str:
        return self._reasons.get(node, f"{self.me.hosts.label(node)} has not connected")

    def has_link(self, node: int) -> bool:
        return node in self.links and not self.links[node].closed.is_set()

    async def hears_from(self, node: int) -> bool:
        """Whether anything comes from a worker within the timeout. An open link may be dead."""
        link, heard = None, 0
        with trio.move_on_after(self.me.timeout_s):
            while True:
                with suppress(NodeLostError):
                    link = await self.link_to(node)
                    heard = link.stream.arrived_bytes()
                    await link.worker.ping()
                    return True
        # On a crowded link, the answer may be behind data that is still coming.
        return bool(link and not link.closed.is_set() and link.stream.arrived_bytes() > heard)

    async def link_to(self, node: int) -> Link:
        """Waits for a link that is being made again."""
        with trio.move_on_after(self.me.timeout_s):
            while not self.has_link(node):
                await self._changed.wait()
            return self.links[node]
        mine = self.me.hosts.label(self.me.node)
        raise NodeLostError(f"{mine} has no link to its peer: {self.why_down(node)}", node)

    def close_all(self, why: str) -> None:
        """Close the clients' links too. The other nodes will connect again."""
        for link in self._open_links:
            link.close(why)

    def traffic(self) -> Counter[tuple[int, str]]:
        """Bytes by peer and direction since the daemon started."""
        return sum(map(_traffic_of, list(self.links.values())), self._closed_bytes.copy())

    def network_bytes(self) -> tuple[int, int]:
        """What this node has sent since it started, and what clients have sent to it.

        The first count is of the packets, and the second of what was written to the sockets.
        """
        return _with_bytes_of(self._open_links, *self._closed_network_bytes)

    async def run(self, listening: Listening, serve: Callable[[Link], Awaitable[None]]) -> None:
        async def serve_and_count(link: Link) -> None:
            self._open_links.append(link)
            try:
                await serve(link)
            finally:
                self._open_links.remove(link)
                self._closed_network_bytes = _with_bytes_of([link], *self._closed_network_bytes)

        async with trio.open_nursery() as nursery:
            for node in range(self.me.node):
                nursery.start_soon(self._keep_dialling, node, serve_and_count)
            await listening(partial(self._admit, serve=serve_and_count))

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

    async def _admit(self, stream: Stream, serve: Callable[[Link], Awaitable[None]]) -> None:
        # The oldest stranger makes room, so that idle connections cannot lock the cluster out.
        if len(self._strangers) >= MAX_STRANGERS:
            self._strangers.pop(0).cancel()
        link = None
        with trio.CancelScope() as scope:
            self._strangers.append(scope)
            try:
                link = await connect.accept(self.me, stream)
            except CdcError as error:
                origin = stream.peer_address or "a client"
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


def _with_bytes_of(links: Iterable[Link], packets: int, written: int) -> tuple[int, int]:
    for link in links:
        if not stays_within_host(stream := link.stream):
            (sent, received), is_client = stream.network_bytes(), link.node == CLIENT
            packets += sent + received * is_client
            written += stream.sent_bytes + stream.received_bytes * is_client
    return packets, written


def _traffic_of(link: Link) -> Counter[tuple[int, str]]:
    stream = link.stream
    return Counter(
        {(link.node, "sent"): stream.sent_bytes, (link.node, "received"): stream.received_bytes}
    )
