"""Which workers answer the master but would fail a job, and what users are told of them all."""

from collections.abc import Mapping

import msgspec

from cdcnet.daemon.master.membership.member import Member, Unanswered, for_each
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.model.report import NodeStatus
from cdcnet.net.hosts import MASTER, Hosts
from cdcnet.proto import messages
from cdcnet.proto.messages import Health

_ANSWER_S = 2.0


async def worker_statuses(registry: WorkerRegistry) -> list[NodeStatus]:
    hosts, links = registry.hosts, registry.links
    members = [member for node, member in registry.members.items() if node != MASTER]

    async def ask(member: Member) -> tuple[NodeStatus, list[int]] | Unanswered:
        return await member.ask(lambda _: links[member.node].worker.status(), _ANSWER_S)

    answers = await for_each(members, ask)
    healths = {node: messages.Health(own.reason, peers) for node, (own, peers) in answers.items()}
    reasons = sick(healths, hosts)
    down = {node: f"{link.label} does not answer" for node, link in links.items()}
    down |= registry.absent()
    nodes = []
    for node in hosts.workers:
        if node not in answers:
            why = down.get(node, f"{hosts.label(node)} is joining")
            nodes.append(NodeStatus(node, hosts.addresses[node], "down", why))
        elif node in reasons:
            status = answers[node][0]
            nodes.append(msgspec.structs.replace(status, state="sick", reason=reasons[node]))
        else:
            nodes.append(answers[node][0])
    return nodes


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
