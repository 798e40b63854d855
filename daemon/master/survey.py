"""A short probe of the real cluster, for the planner."""

from statistics import mean

import trio

from cdcnet.daemon.master.crew import Crew
from cdcnet.proto import messages
from cdcnet.proto.messages import Findings
from cdcnet.specs.settings import Network

_SEND_S = 0.4
_MAP_S = 0.15
_SENDERS = 4
_MORE_THAN_ONE_LINK = 1.45
_VALID_S = 600


class Survey:
    """Remembers what it found for a while, so that only the first job pays for it."""

    def __init__(self) -> None:
        self._findings: dict[tuple[int, ...], tuple[Findings, float]] = {}
        self._multicast_failed_at = -float("inf")

    @property
    def multicast_may_work(self) -> bool:
        return trio.current_time() - self._multicast_failed_at > _VALID_S

    def multicast_failed(self) -> None:
        self._multicast_failed_at = trio.current_time()

    async def findings(self, crew: Crew) -> Findings:
        known = self._findings.get(tuple(crew.nodes))
        if known is None or trio.current_time() - known[1] > _VALID_S:
            known = await _measure(crew), trio.current_time()
            self._findings = {tuple(crew.nodes): known}
        return known[0]


async def map_rate(crew: Crew) -> float:
    """All at once, so that workers that share cores show it."""
    rates = await crew.ask(lambda _: messages.Measure(None, _MAP_S), messages.Rate)
    return mean(rate.bytes_per_s for rate in rates.values())


async def _measure(crew: Crew) -> Findings:
    async def total_rate(targets: dict[int, int]) -> float:
        rates = await crew.ask(
            lambda node: messages.Measure(targets[node], _SEND_S), messages.Rate, targets
        )
        return sum(rate.bytes_per_s for rate in rates.values())

    nodes = crew.nodes[: _SENDERS + 1]
    if len(nodes) == 1:
        return Findings("switched", float("inf"), await map_rate(crew))
    goodput = max(await total_rate({nodes[0]: nodes[1]}), 1.0)
    network: Network
    if await total_rate(dict.fromkeys(nodes[1:], nodes[0])) > _MORE_THAN_ONE_LINK * goodput:
        network = "uplink"  # one host can take in more than one can send
    else:
        ring = dict(zip(nodes, nodes[1:] + nodes[:1], strict=True))
        network = "switched" if await total_rate(ring) > _MORE_THAN_ONE_LINK * goodput else "shared"
    return Findings(network, goodput, await map_rate(crew))
