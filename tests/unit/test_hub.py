"""The hub's two halves, with receivers that only record what they get."""

from types import SimpleNamespace

import numpy as np
import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from cdcnet.base.errors import ProtocolError
from cdcnet.daemon.master.running.coordinator import AttemptCoordinator
from cdcnet.model.options import Settings
from cdcnet.net.link import Link, Served
from cdcnet.net.stream import Outflow
from cdcnet.net.transports.hub import BUNDLES_IN_FLIGHT, Hub
from cdcnet.proto import services

from memory import stream_pair

ATTEMPT = "0123456789ab-1"
MEMBERS = np.array([[0, 1, 2], [1, 3, -1]])


def message(identifier, payload):
    return np.array([identifier, len(payload)], "<u4").tobytes() + payload


class Receiver(services.Working):
    """Until it reads, its link has no room for a whole bundle."""

    def __init__(self, nursery):
        self.bodies, self.is_reading = [], trio.Event()
        near, far = stream_pair(room=10)
        self.link = Link(near, 1, "a worker", 3600, 1)
        nursery.start_soon(self.link.run, Served("the master"))
        nursery.start_soon(self._read, Link(far, 0, "the master", 3600, 1))

    async def _read(self, link):
        await self.is_reading.wait()
        await link.run(Served("a worker", self))

    def bundle(self, attempt, round_number, body):
        self.bodies.append(bytes(body))


def hub_for(receivers):
    design = SimpleNamespace(members=MEMBERS, workers=len(receivers))
    order = SimpleNamespace(attempt=ATTEMPT, job=SimpleNamespace(settings=Settings()))
    return AttemptCoordinator(None, None, design, order, [one.link for one in receivers])


@pytest.fixture
async def receivers(nursery):
    return [Receiver(nursery) for _ in range(4)]


async def test_each_message_goes_to_the_rest_of_its_group(receivers):
    for receiver in receivers:
        receiver.is_reading.set()
    first, second = message(1, b"from 1 to 0 and 2"), message(3, b"from 1 to 3")
    hub = hub_for(receivers)
    await hub.forward(0, memoryview(first + second))
    await wait_all_tasks_blocked()
    assert [receiver.bodies for receiver in receivers] == [[first], [], [first], [second]]
    with pytest.raises(ProtocolError):
        await hub.forward(0, memoryview(message(6, b"")))


async def test_a_slow_receiver_holds_the_sender_back(receivers):
    held = []
    receivers[0].is_reading.set()
    forwarding = hub_for(receivers)

    async def forward(attempt, round_number, body):
        held.append(body)
        await forwarding.forward(round_number, body)

    master = SimpleNamespace(
        master=SimpleNamespace(forward=forward),
        count_sent=lambda _: None,
        stream=SimpleNamespace(outflow=Outflow),
    )
    context = SimpleNamespace(master=master, order=SimpleNamespace(attempt=ATTEMPT))
    bundles = [np.frombuffer(message(1, bytes([n])), np.uint8) for n in range(50)]
    hub = Hub(context, np.ones(1, bool), np.ones(1, bool))
    async with trio.open_nursery() as nursery:
        for number in range(2):
            nursery.start_soon(hub.prepare(number, SimpleNamespace(bundles=lambda *_: bundles)))
        await wait_all_tasks_blocked()
        assert len(held) == len(receivers[0].bodies) == BUNDLES_IN_FLIGHT
        receivers[2].is_reading.set()
    await wait_all_tasks_blocked()
    assert len(receivers[2].bodies) == 100
