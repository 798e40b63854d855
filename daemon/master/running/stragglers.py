"""Watch an attempt for workers that are so slow that it is better made again without them."""

from collections.abc import Callable, Collection, Sequence
from statistics import median

import numpy as np
import trio

from cdcnet.coding.planner.stragglers import Reading, StragglerDetector
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.daemon.master.running.coordinator import AttemptCoordinator
from cdcnet.net import transports
from cdcnet.net.stream import Outflow
from cdcnet.proto import messages

_LEAST_PAUSE_S = 0.2
_PAUSE_PER_WORKER_S = 0.01  # Each worker's answer lists every peer.
# Of the attempt's age, so that a long job on a slow network spends few bytes on this.
_CALM_PAUSE, _ALERT_PAUSE = 0.3, 0.1
_TRIAL_S = 0.2
_WITNESSES = 2


class StragglerMonitor:
    def __init__(
        self, workers: JobWorkers, order: messages.RunAttempt, coordinator: AttemptCoordinator
    ) -> None:
        self._workers = workers
        self._order = order
        self._coordinator = coordinator
        self._detector = StragglerDetector(
            workers.hosts.labels_of(order.nodes).weights or [1] * len(order.nodes),
            takes_turns=order.job.settings.schedule == "serial",
        )
        self._slowdowns: dict[int, float] = {}
        self._hub_before = self._hub_outflows()

    async def find_stragglers(self, can_spare: Callable[[Collection[int]], bool]) -> dict[int, str]:
        """Returns only once there are some: the nodes, each with the reason."""
        nodes, detector, began = self._order.nodes, self._detector, trio.current_time()
        if len(nodes) < 3 or not any(can_spare([node]) for node in nodes):
            await trio.sleep_forever()
        workers, attempt = self._workers, self._order.attempt
        while True:
            pause_s = (trio.current_time() - began) * (
                _ALERT_PAUSE if detector.has_suspects else _CALM_PAUSE
            )
            await trio.sleep(max(pause_s, _LEAST_PAUSE_S, _PAUSE_PER_WORKER_S * len(nodes)))
            all_stats = await workers.ask(lambda node: workers[node].attempt_stats(attempt), nodes)
            detector.take(self._reading(list(all_stats.values())))
            if not self._workers.reservation.is_alone:
                continue  # Another job may be what makes a worker slow.
            await self._try_cores(detector.still_computing())
            verdict = detector.verdict(self._slowdowns, self._coordinator.seconds.get("codegen", 0))
            if verdict and can_spare([nodes[worker] for worker in verdict.slowness]):
                return {
                    nodes[worker]: f"{self._workers.hosts.label(nodes[worker])} is slow: it {how}, "
                    f"so the job needed about {verdict.remaining_s:,.0f} s more with it, and "
                    f"{verdict.fresh_s:,.1f} s anew"
                    for worker, how in verdict.slowness.items()
                }

    async def _try_cores(self, suspects: Sequence[int]) -> None:
        """The same short work on each of them and on some others, once in an attempt."""
        nodes = self._order.nodes
        if untried := [worker for worker in suspects if worker not in self._slowdowns]:
            witnesses = [k for k in range(len(nodes)) if k not in suspects][:_WITNESSES]
            asked = [nodes[worker] for worker in (*untried, *witnesses)]
            rates = await self._workers.ask(
                lambda node: self._workers[node].measure(None, _TRIAL_S), asked
            )
            usual = median(rates[nodes[worker]] for worker in witnesses)
            for worker in untried:
                self._slowdowns[worker] = usual / max(rates[nodes[worker]], 1)

    def _hub_outflows(self) -> list[Outflow]:
        if not transports.find(self._order.transport).through_master:
            return []
        return [self._workers.links[node].stream.outflow() for node in self._order.nodes]

    def _reading(self, all_stats: Sequence[messages.AttemptStats]) -> Reading:
        workers = len(all_stats)
        moved, busy_s = np.zeros((2, workers + 1, workers + 1))
        to_send, to_receive = np.zeros((2, workers + 1))
        for worker, stats in enumerate(all_stats):
            for receiver, planned_bytes, moved_bytes, busy_ms in stats.flows:
                moved[worker, receiver], busy_s[worker, receiver] = moved_bytes, busy_ms / 1000
                to_receive[receiver] += stats.mapped and planned_bytes / stats.mapped
            to_send[worker] = stats.mapped and stats.planned_bytes / stats.mapped
        for worker, (now, before) in enumerate(
            zip(self._hub_outflows(), self._hub_before, strict=True)
        ):
            moved[-1, worker], busy_s[-1, worker] = now.since(before)
        return Reading(
            at_s=trio.current_time(),
            moved=moved,
            busy_s=busy_s,
            expected=np.stack([to_send, to_receive])[:, :-1],
            computing_s=np.array([stats.computing_s for stats in all_stats]),
            mapped=np.array([stats.mapped for stats in all_stats]),
        )
