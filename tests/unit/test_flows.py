"""The limit on TCP flows, on a link whose rate the busy flows share, under a mock clock."""

import pytest
import trio

from cdcnet.net.stream import Outflow
from cdcnet.net.transports.flows import FlowLimiter

PEERS, STEP_S = 15, 0.005


class Flow:
    waiting = moved = 0

    def outflow(self):
        return Outflow(self.moved)


async def send(bytes_per_s, size, rounds=3):
    """Returns the most flows that were busy at once, and the time over the link's limit."""
    flows = {peer: Flow() for peer in range(PEERS)}
    limiter, most, began = FlowLimiter(flows), 0, trio.current_time()

    async def offer():
        for _ in range(rounds):
            sizes = dict.fromkeys(flows, size)
            while sizes:
                for peer in await limiter.admit(sizes):
                    flows[peer].waiting += sizes.pop(peer)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(offer)
        while sum(flow.moved for flow in flows.values()) < rounds * PEERS * size:
            await trio.sleep(STEP_S)
            busy = [flow for flow in flows.values() if flow.waiting]
            most = max(most, len(busy))
            for flow in busy:
                step = min(flow.waiting, int(bytes_per_s * STEP_S / len(busy)))
                flow.waiting, flow.moved = flow.waiting - step, flow.moved + step
    return most, (trio.current_time() - began) / (rounds * PEERS * size / bytes_per_s)


@pytest.mark.parametrize(
    ("bytes_per_s", "size", "fewest", "most"),
    [(20_000, 30_000, 2, 4), (80_000, 60_000, 5, 10), (2_500_000, 500_000, PEERS, PEERS)],
)
async def test_a_link_gets_the_flows_that_it_has_room_for_and_stays_busy(
    autojump_clock, bytes_per_s, size, fewest, most
):
    flows, slowdown = await send(bytes_per_s, size)
    assert fewest <= flows <= most
    assert slowdown < 1.05


async def test_small_bundles_all_go_at_once():
    limiter = FlowLimiter({peer: Flow() for peer in range(PEERS)})
    assert await limiter.admit(dict.fromkeys(range(PEERS), 500)) == list(range(PEERS))
