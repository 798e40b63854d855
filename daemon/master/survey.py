"""Short probes of the real cluster, for the planner."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from itertools import chain, cycle
from statistics import mean
from typing import Generic, TypeVar

import trio

from cdcnet.base.errors import first_error
from cdcnet.daemon.master.crew import Crew
from cdcnet.net.speed import sending_rate
from cdcnet.proto import messages
from cdcnet.proto.messages import Findings
from cdcnet.specs.settings import Network

Result = TypeVar("Result")
_SEND_S = 0.4
_GLANCE_S = 0.2
_MAP_S = 0.15
_SENDERS = 4
_LEAST_PROBED = 3  # to tell the kinds of network apart
_MORE_THAN_ONE_LINK = 1.45
_VALID_S = 600


class _Remembered(Generic[Result]):
    """What a probe found of the same workers a short while ago, so only the first job pays."""

    def __init__(self, probe: Callable[[Crew], Awaitable[Result]]) -> None:
        self._probe = probe
        self._found: dict[tuple[int, ...], tuple[Result, float]] = {}

    def known(self, crew: Crew) -> Result | None:
        result, found_at = self._found.get(tuple(crew.nodes), (None, -float("inf")))
        return result if trio.current_time() - found_at <= _VALID_S else None

    async def __call__(self, crew: Crew) -> Result:
        if (result := self.known(crew)) is None:
            result = await self._probe(crew)
            self._found = {tuple(crew.nodes): (result, trio.current_time())}
        return result


class Survey:
    def __init__(self) -> None:
        self.map_rate = _Remembered(_map_rate)
        self.findings = _Remembered(self._measure)
        self.zone_goodput = _Remembered(_zone_rate)
        self._ring_rate = _Remembered(_ring_rate)
        self._multicast_failed_at = -float("inf")

    @property
    def multicast_may_work(self) -> bool:
        return trio.current_time() - self._multicast_failed_at > _VALID_S

    def multicast_failed(self) -> None:
        self._multicast_failed_at = trio.current_time()

    async def glance(self, crew: Crew) -> Findings:
        """Enough to tell whether compression pays: what a host can send while others do too."""
        if found := self.findings.known(crew):
            return found
        return Findings("switched", await self._ring_rate(crew), await self.map_rate(crew))

    async def _measure(self, crew: Crew) -> Findings:
        nodes, map_rate = _probed(crew), await self.map_rate(crew)
        if len(nodes) == 1:
            return Findings("switched", float("inf"), map_rate)
        goodput = await _total_rate(crew, {nodes[0]: nodes[1]}, _SEND_S)
        into_one = await _total_rate(crew, dict.fromkeys(nodes[1:], nodes[0]), _SEND_S)
        if into_one > _MORE_THAN_ONE_LINK * goodput:  # or the first receiver is slow, or stalled
            goodput = max(goodput, await _total_rate(crew, {nodes[0]: nodes[-1]}, _SEND_S))
        if into_one > _MORE_THAN_ONE_LINK * goodput:  # one host can take in more than one can send
            return Findings("uplink", goodput, map_rate, await _masters_rate(crew, nodes))
        is_switched = await _total_rate(crew, _ring(nodes), _SEND_S) > _MORE_THAN_ONE_LINK * goodput
        network: Network = "switched" if is_switched else "shared"
        return Findings(network, goodput, map_rate)


def _by_zone(crew: Crew) -> list[list[int]]:
    """The largest zone first, and in each the workers of least weight."""
    hosts, zones = crew.hosts.nodes, defaultdict(list)
    for node in sorted(crew.nodes, key=lambda node: hosts[node].weight):
        zones[hosts[node].zone].append(node)
    return sorted(zones.values(), key=len, reverse=True)


def _probed(crew: Crew) -> list[int]:
    """From one zone if it has enough, as the links between zones are probed apart."""
    zones = _by_zone(crew)
    nodes = zones[0] if len(zones[0]) >= _LEAST_PROBED else list(chain(*zones))
    return nodes[: _SENDERS + 1]


async def _zone_rate(crew: Crew) -> float:
    """What all the other zones together can send into the largest."""
    inside, *others = _by_zone(crew)
    return await _total_rate(crew, dict(zip(chain(*others), cycle(inside))), _SEND_S)


async def _map_rate(crew: Crew) -> float:
    """All at once, so that workers that share cores show it."""
    rates = await crew.ask(lambda _: messages.Measure(None, _MAP_S), messages.Rate)
    return mean(rate.bytes_per_s for rate in rates.values())


def _ring(nodes: Sequence[int]) -> dict[int, int]:
    return dict(zip(nodes, [*nodes[1:], nodes[0]], strict=True))


async def _ring_rate(crew: Crew) -> float:
    nodes = _probed(crew)
    return await _total_rate(crew, _ring(nodes), _GLANCE_S) / len(nodes)


async def _total_rate(crew: Crew, targets: dict[int, int], seconds: float) -> float:
    rates = await crew.ask(
        lambda node: messages.Measure(targets[node], seconds), messages.Rate, targets
    )
    return max(sum(rate.bytes_per_s for rate in rates.values()), 1.0)


async def _masters_rate(crew: Crew, nodes: Sequence[int]) -> float:
    rates = []

    async def send_to(node: int) -> None:
        rates.append(await sending_rate(crew.links[node], _SEND_S))

    with first_error():
        async with trio.open_nursery() as nursery:
            for node in nodes:
                nursery.start_soon(send_to, node)
    return max(sum(rates), 1.0)
