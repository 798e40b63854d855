"""Meshes alone: on a network in memory, under a clock that jumps to the next wake-up."""

from itertools import pairwise, permutations

import pytest
import trio

from cdcnet.base.errors import NodeLostError
from cdcnet.base.limits import HANDSHAKE_TIMEOUT_S, MAX_STRANGERS
from cdcnet.daemon.mesh import Mesh
from cdcnet.model.fields import CLIENT
from cdcnet.net.connect import Identity, dial
from cdcnet.net.hosts import Hosts
from cdcnet.net.link import Served
from cdcnet.proto import services

from memory import MemoryNetwork


class Answering(services.Working):
    async def ping(self, body):
        await trio.lowlevel.checkpoint()


class Nodes:
    def __init__(self, nursery):
        self.network = MemoryNetwork(3)
        self._nursery = nursery
        self._scopes = {}

    def start(self, node, **identity):
        mesh = Mesh(self.network.identity(node, **identity))
        scope = self._scopes[node] = trio.CancelScope()

        async def run():
            with scope:
                service = Served(f"node {node}", Answering())
                await mesh.run(self.network.listening(node), lambda link: link.run(service))

        self._nursery.start_soon(run)
        return mesh

    def stop(self, node):
        self._scopes.pop(node).cancel()


@pytest.fixture
def nodes(nursery):
    return Nodes(nursery)


@pytest.mark.parametrize("order", list(permutations(range(3))))
async def test_every_pair_gets_one_link_whoever_starts_first(nodes, order, autojump_clock):
    meshes = {}
    for node in order:
        meshes[node] = nodes.start(node)
        await trio.sleep(3)
    for node, mesh in meshes.items():
        assert set(mesh.links) == {0, 1, 2} - {node}
        for peer, link in mesh.links.items():
            assert link.stream.outgoing is meshes[peer].links[node].stream.incoming


async def test_dialling_slows_to_about_once_a_second_and_complains_once_a_minute(
    nodes, caplog, autojump_clock
):
    mesh = nodes.start(1)
    await trio.sleep(100)
    pauses = [later - earlier for (earlier, _), (later, _) in pairwise(nodes.network.dialled)]
    assert pauses[0] < 0.1 and all(0.5 <= pause <= 1 for pause in pauses[10:])
    assert "cannot reach the master (10.0.0.1:7460): connection refused" in mesh.why_down(0)
    assert caplog.messages == [mesh.why_down(0)] * 2


async def test_a_node_that_returns_is_waited_for_and_its_traffic_adds_up(nodes, autojump_clock):
    master = nodes.start(0)
    nodes.start(1)
    await (await master.link_to(1)).worker.ping(memoryview(bytes(50_000)))
    nodes.stop(1)
    await trio.sleep(1)
    assert not master.links and "lost worker 1" in master.why_down(1)
    nodes.start(1)
    await (await master.link_to(1)).worker.ping(memoryview(bytes(50_000)))
    assert 100_000 < master.traffic()[1, "sent"] < 101_000


async def test_waiting_for_a_link_ends_with_the_timeout_and_the_reason(nodes, autojump_clock):
    with pytest.raises(NodeLostError, match=r"worker 2 .* has not connected") as caught:
        await nodes.start(0, timeout_s=4).link_to(2)
    assert (caught.value.node, trio.current_time()) == (2, 4)


async def test_a_link_that_goes_silent_is_made_again(nodes, autojump_clock):
    master = nodes.start(0)
    nodes.start(1)
    first = await master.link_to(1)
    first.stream.cut()
    await first.closed.wait()
    second = await master.link_to(1)
    assert second is not first and await second.worker.ping() is None


async def test_a_node_that_connects_again_replaces_its_link(nodes, autojump_clock):
    master = nodes.start(0)
    await trio.sleep(1)
    await dial(nodes.network.identity(1), 0)
    first = await master.link_to(1)
    await dial(nodes.network.identity(1), 0)
    with pytest.raises(NodeLostError, match="it connected again"):
        await first.watch()
    assert await master.link_to(1) is not first


async def test_another_hosts_list_is_refused_at_both_ends(nodes, caplog, autojump_clock):
    master = nodes.start(0)
    worker = nodes.start(1, hosts=Hosts(nodes.network.hosts.nodes[:2]))
    await trio.sleep(5)
    assert not (master.links or worker.links) and "another hosts list" in worker.why_down(0)
    assert "refused a connection from 10.0.0.2: it has another hosts list" in caplog.text


async def test_a_client_is_served_and_is_no_peer(nodes, nursery, autojump_clock):
    master, network = nodes.start(0), nodes.network
    await trio.sleep(1)
    client = Identity(network.hosts, lambda host: network.connect("10.0.0.9", host), CLIENT)
    link = await dial(client, 0)
    nursery.start_soon(link.run, Served("the client"))
    assert await link.worker.ping() is None and not master.links


async def test_strangers_make_room_and_run_out_of_time(nodes, autojump_clock):
    master, network = nodes.start(0), nodes.network
    await trio.sleep(1)
    idle = []
    for _ in range(MAX_STRANGERS):
        idle.append(await network.connect("10.0.0.9", network.hosts.nodes[0]))
        await trio.sleep(0.001)
    nodes.start(1)
    await master.link_to(1)
    await trio.sleep(1)
    assert [stream.incoming.is_closed for stream in idle] == [True] + [False] * (MAX_STRANGERS - 1)
    await trio.sleep(HANDSHAKE_TIMEOUT_S)
    assert all(stream.incoming.is_closed for stream in idle) and 1 in master.links
