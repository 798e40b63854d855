"""What users are told of the workers. It does not wait in the queue of jobs."""

import msgspec

from cdcnet.daemon.master.membership import health
from cdcnet.daemon.master.membership.member import Member, for_each
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.net.hosts import MASTER
from cdcnet.proto import messages
from cdcnet.specs.report import NodeStatus

_ANSWER_S = 2.0


async def worker_statuses(registry: WorkerRegistry) -> list[NodeStatus]:
    hosts, links = registry.hosts, registry.links
    members = [member for node, member in registry.members.items() if node != MASTER]

    async def ask(member: Member) -> messages.Status | None:
        return await member.ask(messages.GetStatus(), messages.Status, _ANSWER_S)

    answers = await for_each(members, ask)
    healths = {
        node: messages.Health(answer.nodes[0].reason, answer.links)
        for node, answer in answers.items()
    }
    sick = health.sick(healths, hosts)
    down = {node: f"{link.label} does not answer" for node, link in links.items()}
    down |= registry.absent()
    nodes = []
    for node in hosts.workers:
        if node not in answers:
            why = down.get(node, f"{hosts.label(node)} is joining")
            nodes.append(NodeStatus(node, hosts.addresses[node], "down", why))
        elif node in sick:
            status = answers[node].nodes[0]
            nodes.append(msgspec.structs.replace(status, state="sick", reason=sick[node]))
        else:
            nodes.append(answers[node].nodes[0])
    return nodes
