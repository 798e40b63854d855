"""How many bytes a job puts on the network, by the counters of all its nodes."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Literal

from cdcnet.base.errors import CdcError
from cdcnet.base.tasks import gather
from cdcnet.net.hosts import MASTER
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.specs.report import NetworkBytes

Phase = Literal["input", "shuffle", "output"]


class TrafficMeter:
    """A worker that is lost takes with it the count of what it sent in its last phase."""

    def __init__(self, count_own: Callable[[], int], phase: Phase = "shuffle") -> None:
        """`count_own` reads the master's counter."""
        self._count_own = count_own
        self._links: dict[int, Link] = {}
        self._counts = {MASTER: count_own()}
        self._bytes: Counter[Phase] = Counter()
        self._phase = phase

    def watch(self, links: Mapping[int, Link], facts: Mapping[int, messages.Opened]) -> None:
        self._links = dict(links)
        self._counts |= {node: facts[node].network_bytes for node in links}

    def add(self, sent_bytes: int) -> None:
        """Count what no node's counter has: a client's datagrams."""
        self._bytes[self._phase] += sent_bytes

    async def enter(self, phase: Phase) -> None:
        if phase != self._phase:
            await self._read_counters()
            self._phase = phase

    async def totals(self) -> NetworkBytes:
        await self._read_counters()
        counted = self._bytes
        return NetworkBytes(
            counted["input"], counted["shuffle"], counted["output"], counted.total()
        )

    def forget(self, node: int) -> None:
        """A worker that is left out may be too slow to answer."""
        self._links.pop(node, None)

    async def _read_counters(self) -> None:
        async def read(node: int) -> None:
            with suppress(CdcError):  # The job's next step finds a lost worker too.
                reply = await self._links[node].call(messages.GetTraffic(), messages.Traffic)
                self._book(node, reply.network_bytes)

        await gather(read, list(self._links))
        self._book(MASTER, self._count_own())

    def _book(self, node: int, count: int) -> None:
        self.add(count - self._counts[node])
        self._counts[node] = count
