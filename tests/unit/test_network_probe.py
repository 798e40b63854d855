"""The network probe names the kind of network from the rates that its probes report."""

from collections import Counter

import pytest
import trio

from cdcnet.daemon.master.placing.network_probe import NetworkProbe
from cdcnet.daemon.master.queue.scheduler import Demand, Scheduler
from cdcnet.net.hosts import parse_hosts

LINK = 12e6


class ProbedCrew:
    """Five workers on a model of a network. The first probe of a link may meet a stalled host."""

    def __init__(self, network, stalls, reservation):
        self.reservation = reservation
        self.nodes = [1, 2, 3, 4, 5]
        self.hosts = parse_hosts(b"m\na\nb\nc\nd\ne", "")
        self._network, self._stalls = network, stalls

    async def ask(self, call, nodes=None):
        if nodes is None:
            return dict.fromkeys(self.nodes, 1e9)
        senders_to = Counter(nodes.values())
        rates = {
            node: LINK / (len(nodes) if self._network == "shared" else senders_to[target])
            for node, target in nodes.items()
        }
        slowdown, self._stalls = 10 if self._stalls else 1, False
        return {node: rate / slowdown for node, rate in rates.items()}


@pytest.mark.parametrize("stalls", [False, True])
@pytest.mark.parametrize("network", ["shared", "switched"])
async def test_a_host_that_stalls_during_one_probe_does_not_change_the_measured(network, stalls):
    async with Scheduler(lambda: 10**9).reserve(1, Demand()) as reservation:
        found = await NetworkProbe().measured(ProbedCrew(network, stalls, reservation))
    assert (found.network, found.goodput) == (network, LINK)


async def test_beside_another_job_only_a_first_probe_waits_for_the_cluster(autojump_clock):
    scheduler, probe = Scheduler(lambda: 10**9), NetworkProbe()

    async def run_for_an_hour(task_status):
        async with scheduler.reserve(1, Demand()):
            task_status.started()
            await trio.sleep(3600)

    for waits in (True, False):
        async with trio.open_nursery() as nursery, scheduler.reserve(2, Demand()) as reservation:
            await nursery.start(run_for_an_hour)
            began, workers = trio.current_time(), ProbedCrew("shared", False, reservation)
            await probe.glance(workers)
            assert trio.current_time() == began
            assert (await probe.measured(workers)).goodput == LINK
            assert (trio.current_time() > began) == waits and not reservation.is_exclusive
