"""Find the workers that answer the master but would fail a job."""

from collections.abc import Mapping

from cdcnet.net.hosts import Hosts
from cdcnet.proto.messages import Health

_NAMED_PEERS = 4


def cut_off(healths: Mapping[int, Health], hosts: Hosts) -> dict[int, str]:
    """As few workers as it takes for the rest to reach each other, each with the reason.

    Both ends of a broken link blame each other, so the one with the most broken links goes first.
    """
    reached = {node: set(health.reached) for node, health in healths.items()}
    broken = {
        node: {
            peer
            for peer in reached
            if peer != node and not (peer in reached[node] and node in reached[peer])
        }
        for node in reached
    }
    reasons = {}
    while any(broken.values()):
        worst = max(broken, key=lambda node: (len(broken[node]), node))
        peers = sorted(broken.pop(worst))
        for others in broken.values():
            others.discard(worst)
        named = ", ".join(map(str, peers[:_NAMED_PEERS]))
        if len(peers) > _NAMED_PEERS:
            named += f" and {len(peers) - _NAMED_PEERS} more"
        reasons[worst] = (
            f"{hosts.label(worst)} reaches the master but not worker{'s' if peers[1:] else ''} "
            f"{named}; check the firewalls and routes between them"
        )
    return reasons


def sick(healths: Mapping[int, Health], hosts: Hosts) -> dict[int, str]:
    """The reason for each."""
    reasons = {node: one.disk_trouble for node, one in healths.items() if one.disk_trouble}
    return reasons | cut_off({n: one for n, one in healths.items() if n not in reasons}, hosts)
