"""How many bytes a job puts on the network, by the counters of all its nodes."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Literal

import msgspec
import numpy as np

from cdcnet.base.errors import CdcError
from cdcnet.base.tasks import gather
from cdcnet.model.report import NetworkBytes
from cdcnet.net.hosts import MASTER
from cdcnet.net.link import Link
from cdcnet.proto import messages

Phase = Literal["input", "shuffle", "output"]


def own_bytes(growth: messages.Traffic) -> int:
    """Beside other jobs, it has its own bodies, and the headers that so many bytes come with.

    The others' bodies cannot give the share, as TCP has counted many that have yet to arrive.
    """
    share = growth.own_body_bytes / max(growth.written_bytes, 1) if growth.company else 1
    return round(growth.tcp_bytes * share) + growth.own_datagram_bytes


class TrafficMeter:
    """A worker that is lost takes with it the count of what it sent in its last phase."""

    def __init__(
        self, job: str, read_own: Callable[[str], messages.Traffic], phase: Phase = "shuffle"
    ) -> None:
        """`read_own` reads the master's counters."""
        self._job = job
        self._read_own = read_own
        self._links: dict[int, Link] = {}
        self._counts = {MASTER: read_own(job)}
        self._bytes: Counter[Phase] = Counter()
        self._phase = phase

    def watch(self, links: Mapping[int, Link], facts: Mapping[int, messages.Opened]) -> None:
        self._links = dict(links)
        self._counts |= {node: facts[node].traffic for node in links}

    def add(self, sent_bytes: int) -> None:
        """Count what no node's counter has: a client's datagrams."""
        self._bytes[self._phase] += sent_bytes

    async def enter(self, phase: Phase) -> None:
        if phase != self._phase:
            await self.read_counters()
            self._phase = phase

    @property
    def totals(self) -> NetworkBytes:
        """These are as of the last reading of the counters."""
        counted = self._bytes
        return NetworkBytes(
            counted["input"], counted["shuffle"], counted["output"], counted.total()
        )

    def forget(self, node: int) -> None:
        """A worker that is left out may be too slow to answer."""
        self._links.pop(node, None)

    async def read_counters(self) -> None:
        counts = {}

        async def read(node: int) -> None:
            with suppress(CdcError):  # The job's next step finds a lost worker too.
                counts[node] = await self._links[node].worker.traffic(self._job)

        await gather(read, list(self._links))
        counts[MASTER] = self._read_own(self._job)
        now, before = (
            np.sum([msgspec.structs.astuple(some[node]) for node in counts], axis=0)
            for some in (counts, self._counts)
        )
        self.add(own_bytes(messages.Traffic(*(now - before).tolist())))
        self._counts |= counts
