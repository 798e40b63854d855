"""The hub's two halves, with links that only record what they get."""

from types import SimpleNamespace

import numpy as np
import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from cdcnet.base.errors import ProtocolError
from cdcnet.daemon.master.jobs.forwarding import Forwarding
from cdcnet.net.stream import Outflow
from cdcnet.net.transports.hub import BUNDLES_IN_FLIGHT, Hub
from cdcnet.proto import messages

ATTEMPT = "0123456789ab-1"
MEMBERS = np.array([[0, 1, 2], [1, 3, -1]])


def message(identifier, payload):
    return np.array([identifier, len(payload)], "<u4").tobytes() + payload


class Receiver:
    def __init__(self):
        self.bodies, self.is_reading = [], trio.Event()

    async def send(self, bundle):
        await self.is_reading.wait()
        self.bodies.append(bytes(bundle.body))


async def test_each_message_goes_to_the_rest_of_its_group():
    receivers = [Receiver() for _ in range(4)]
    for receiver in receivers:
        receiver.is_reading.set()
    first, second = message(1, b"from 1 to 0 and 2"), message(3, b"from 1 to 3")
    hub = Forwarding(MEMBERS, receivers)
    await hub.forward(messages.Forward(ATTEMPT, 0, body=memoryview(first + second)))
    assert [receiver.bodies for receiver in receivers] == [[first], [], [first], [second]]
    with pytest.RaisesGroup(ProtocolError):
        await hub.forward(messages.Forward(ATTEMPT, 0, body=memoryview(message(6, b""))))


async def test_a_slow_receiver_holds_the_sender_back():
    receivers, held = [Receiver() for _ in range(4)], []
    receivers[0].is_reading.set()
    forwarding = Forwarding(MEMBERS, receivers)

    async def call(request, expected):
        held.append(request)
        await forwarding.forward(request)

    master = SimpleNamespace(call=call, stream=SimpleNamespace(sent_bytes=0, outflow=Outflow))
    context = SimpleNamespace(master=master, order=SimpleNamespace(attempt=ATTEMPT))
    bundles = [np.frombuffer(message(1, bytes([n])), np.uint8) for n in range(50)]
    hub = Hub(context, np.ones(1, bool), np.ones(1, bool))
    async with trio.open_nursery() as nursery:
        for number in range(2):
            nursery.start_soon(hub.prepare(number, SimpleNamespace(bundles=lambda *_: bundles)))
        await wait_all_tasks_blocked()
        assert len(held) == len(receivers[0].bodies) == BUNDLES_IN_FLIGHT
        receivers[2].is_reading.set()
    assert len(receivers[2].bodies) == 100
