"""The network probe names the kind of network from the rates that its probes report."""

from collections import Counter

import pytest
import trio

from cdcnet.daemon.master.jobs.network_probe import NetworkProbe
from cdcnet.net.hosts import parse_hosts
from cdcnet.proto import messages

LINK = 12e6


class ProbedCrew:
    """Five workers on a model of a network. The first probe of a link may meet a stalled host."""

    def __init__(self, network, stalls):
        self.nodes = [1, 2, 3, 4, 5]
        self.hosts = parse_hosts(b"m\na\nb\nc\nd\ne", "")
        self._network, self._stalls = network, stalls

    async def ask(self, request, answer, nodes=None):
        if nodes is None:
            return dict.fromkeys(self.nodes, messages.Rate(1e9))
        senders_to = Counter(nodes.values())
        rates = {
            node: LINK / (len(nodes) if self._network == "shared" else senders_to[target])
            for node, target in nodes.items()
        }
        slowdown, self._stalls = 10 if self._stalls else 1, False
        return {node: messages.Rate(rate / slowdown) for node, rate in rates.items()}


@pytest.mark.parametrize("stalls", [False, True])
@pytest.mark.parametrize("network", ["shared", "switched"])
def test_a_host_that_stalls_during_one_probe_does_not_change_the_measured(network, stalls):
    found = trio.run(NetworkProbe().measured, ProbedCrew(network, stalls))
    assert (found.network, found.goodput) == (network, LINK)
