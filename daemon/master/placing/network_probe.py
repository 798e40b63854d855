"""Short probes of the real cluster, for the planner."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from itertools import chain, cycle
from statistics import mean
from typing import Any, Generic, TypeVar

import trio

from cdcnet.base.errors import MulticastError
from cdcnet.base.tasks import gather
from cdcnet.coding.planner.conditions import DEFAULT_MAP_RATE
from cdcnet.daemon.master.placing.distribution import new_multicast_session
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.model.dataset import Sending
from cdcnet.model.options import Network
from cdcnet.model.requests import ProbeResult
from cdcnet.net.speed import sending_rate

Result = TypeVar("Result")
_SEND_S = 0.4
_GLANCE_S = 0.2
_MAP_S = 0.15
_SENDERS = 4
_LEAST_PROBED = 3  # It takes this many workers to tell the kinds of network apart.
_MORE_THAN_ONE_LINK = 1.45
_VALID_S = 600
_ASSUMED_GOODPUT = 12_500_000  # A link that others use is taken to be slow, until it is probed.
_FASTEST_MULTICAST_PROBE = 100_000_000  # A worker sends no more bytes in a second than this.
_AS_FAST = 0.7  # Multicast that comes at this part of the rate at which it left is not held back.


class _Remembered(Generic[Result]):
    """What a probe found of the same workers a short while ago, so only the first job pays."""

    def __init__(self, probe: Callable[..., Awaitable[Result]]) -> None:
        self._probe = probe
        self._found: dict[tuple[int, ...], tuple[Result, float]] = {}

    def known(self, workers: JobWorkers) -> Result | None:
        """Beside other jobs, which would disturb a new probe, a result of any age will do."""
        result, found_at = self._found.get(tuple(workers.nodes), (None, -float("inf")))
        is_fresh = trio.current_time() - found_at <= _VALID_S
        return result if is_fresh or not workers.reservation.is_alone else None

    async def __call__(self, workers: JobWorkers, *arguments: Any) -> Result:
        if (result := self.known(workers)) is not None:
            return result
        async with workers.reservation.exclusive():
            if (result := self.known(workers)) is None:  # Another job may have probed meanwhile.
                result = await self._probe(workers, *arguments)
                self._found = {tuple(workers.nodes): (result, trio.current_time())}
        return result


class NetworkProbe:
    def __init__(self) -> None:
        self._map_rate = _Remembered(_map_rate)
        self.measured = _Remembered(self._measure)
        self.zone_goodput = _Remembered(_zone_rate)
        self._ring_rate = _Remembered(_ring_rate)
        self._multicast_rate = _Remembered(_multicast_rate)
        self._multicast_failed_at = -float("inf")

    @property
    def multicast_may_work(self) -> bool:
        return trio.current_time() - self._multicast_failed_at > _VALID_S

    def multicast_failed(self) -> None:
        self._multicast_failed_at = trio.current_time()

    async def multicast_goodput(
        self, workers: JobWorkers, goodput: float, sending: Sending
    ) -> float | None:
        """None if multicast is as fast as the link, and 0 if it does not get through."""
        rate = await self._multicast_rate(workers, goodput, sending)
        return None if rate == float("inf") else rate

    async def map_rate(self, workers: JobWorkers) -> float:
        """No job waits for the cluster only to learn this."""
        if workers.reservation.is_alone:
            return await self._map_rate(workers)
        return self._map_rate.known(workers) or DEFAULT_MAP_RATE

    async def glance(self, workers: JobWorkers) -> ProbeResult:
        """Enough to tell whether compression pays: what a host can send while others do too."""
        if found := self.measured.known(workers):
            return found
        if workers.reservation.is_alone:
            goodput = await self._ring_rate(workers)
        else:
            goodput = self._ring_rate.known(workers) or _ASSUMED_GOODPUT
        return ProbeResult("switched", goodput, await self.map_rate(workers))

    async def _measure(self, workers: JobWorkers) -> ProbeResult:
        nodes, map_rate = _probed(workers), await self.map_rate(workers)
        if len(nodes) == 1:
            return ProbeResult("switched", float("inf"), map_rate)
        goodput = await _total_rate(workers, {nodes[0]: nodes[1]}, _SEND_S)
        into_one = await _total_rate(workers, dict.fromkeys(nodes[1:], nodes[0]), _SEND_S)
        if into_one > _MORE_THAN_ONE_LINK * goodput:  # or the first receiver is slow, or stalled
            goodput = max(goodput, await _total_rate(workers, {nodes[0]: nodes[-1]}, _SEND_S))
        if into_one > _MORE_THAN_ONE_LINK * goodput:  # one host can take in more than one can send
            return ProbeResult("uplink", goodput, map_rate, await _masters_rate(workers, nodes))
        is_switched = (
            await _total_rate(workers, _ring(nodes), _SEND_S) > _MORE_THAN_ONE_LINK * goodput
        )
        network: Network = "switched" if is_switched else "shared"
        return ProbeResult(network, goodput, map_rate)


def _by_zone(workers: JobWorkers) -> list[list[int]]:
    """The largest zone first, and in each the workers of least weight."""
    hosts, zones = workers.hosts.nodes, defaultdict(list)
    for node in sorted(workers.nodes, key=lambda node: hosts[node].weight):
        zones[hosts[node].zone].append(node)
    return sorted(zones.values(), key=len, reverse=True)


def _probed(workers: JobWorkers) -> list[int]:
    """From one zone if it has enough, as the links between zones are probed apart."""
    zones = _by_zone(workers)
    nodes = zones[0] if len(zones[0]) >= _LEAST_PROBED else list(chain(*zones))
    return nodes[: _SENDERS + 1]


async def _zone_rate(workers: JobWorkers) -> float:
    """What all the other zones together can send into the largest."""
    inside, *others = _by_zone(workers)
    return await _total_rate(workers, dict(zip(chain(*others), cycle(inside))), _SEND_S)


async def _map_rate(workers: JobWorkers) -> float:
    """All at once, so that workers that share cores show it."""
    rates = await workers.ask(lambda node: workers[node].measure(None, _MAP_S))
    return mean(rates.values())


def _ring(nodes: Sequence[int]) -> dict[int, int]:
    return dict(zip(nodes, [*nodes[1:], nodes[0]], strict=True))


async def _ring_rate(workers: JobWorkers) -> float:
    nodes = _probed(workers)
    return await _total_rate(workers, _ring(nodes), _GLANCE_S) / len(nodes)


async def _total_rate(workers: JobWorkers, targets: dict[int, int], seconds: float) -> float:
    rates = await workers.ask(lambda node: workers[node].measure(targets[node], seconds), targets)
    return max(sum(rates.values()), 1.0)


async def _multicast_rate(workers: JobWorkers, goodput: float, sending: Sending) -> float:
    """One worker sends as fast as TCP did. Returns infinity if all the others keep up with it."""
    nodes = _probed(workers)
    session, rate = new_multicast_session(workers, sending), min(goodput, _FASTEST_MULTICAST_PROBE)
    try:
        replies = await workers.ask(
            lambda node: workers[node].multicast_rate(workers.job, session, nodes[0], rate), nodes
        )
    except MulticastError:
        return 0.0
    sent, *received = replies.values()
    slowest = min(received, default=sent)
    return float("inf") if slowest >= _AS_FAST * sent else slowest


async def _masters_rate(workers: JobWorkers, nodes: Sequence[int]) -> float:
    rates = await gather(lambda node: sending_rate(workers.links[node], _SEND_S), nodes)
    return max(sum(rates), 1.0)
