"""The hub's two halves, with receivers that only record what they get."""

from types import SimpleNamespace

import numpy as np
import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from cdcnet.base.errors import ProtocolError
from cdcnet.daemon.master.jobs.forwarding import Forwarding
from cdcnet.net.link import Link, Service
from cdcnet.net.stream import Outflow
from cdcnet.net.transports.hub import BUNDLES_IN_FLIGHT, Hub
from cdcnet.proto import messages

from memory import stream_pair

ATTEMPT = "0123456789ab-1"
MEMBERS = np.array([[0, 1, 2], [1, 3, -1]])


def message(identifier, payload):
    return np.array([identifier, len(payload)], "<u4").tobytes() + payload


class Receiver:
    """Until it reads, its link has no room for a whole bundle."""

    def __init__(self, nursery):
        self.bodies, self.is_reading = [], trio.Event()
        near, far = stream_pair(room=10)
        self.link = Link(near, 1, "a worker", 3600, 1)
        nursery.start_soon(self.link.run, Service("the master"))
        nursery.start_soon(self._read, Link(far, 0, "the master", 3600, 1))

    async def _read(self, link):
        await self.is_reading.wait()
        listeners = {messages.Bundle: lambda bundle: self.bodies.append(bytes(bundle.body))}
        await link.run(Service("a worker", listeners=listeners))


@pytest.fixture
async def receivers(nursery):
    return [Receiver(nursery) for _ in range(4)]


async def test_each_message_goes_to_the_rest_of_its_group(receivers):
    for receiver in receivers:
        receiver.is_reading.set()
    first, second = message(1, b"from 1 to 0 and 2"), message(3, b"from 1 to 3")
    hub = Forwarding(MEMBERS, [receiver.link for receiver in receivers])
    await hub.forward(messages.Forward(ATTEMPT, 0, body=memoryview(first + second)))
    await wait_all_tasks_blocked()
    assert [receiver.bodies for receiver in receivers] == [[first], [], [first], [second]]
    with pytest.raises(ProtocolError):
        await hub.forward(messages.Forward(ATTEMPT, 0, body=memoryview(message(6, b""))))


async def test_a_slow_receiver_holds_the_sender_back(receivers):
    held = []
    receivers[0].is_reading.set()
    forwarding = Forwarding(MEMBERS, [receiver.link for receiver in receivers])

    async def call(request, expected):
        held.append(request)
        await forwarding.forward(request)

    master = SimpleNamespace(
        call=call, count_sent=lambda _: None, stream=SimpleNamespace(outflow=Outflow)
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
