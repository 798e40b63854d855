"""What the workers of one attempt settle through the master: splitters, cuts, barriers, turns."""

from collections import defaultdict
from dataclasses import dataclass, field

import trio

from cdcnet.daemon.master.jobs.balancing import RoundBalance
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.master.jobs.forwarding import Forwarding
from cdcnet.daemon.master.jobs.joining import JoinedLayout
from cdcnet.daemon.master.jobs.turns import Turns
from cdcnet.engine import output_ranges
from cdcnet.executor.planning import settle_splitters
from cdcnet.operations.base import Operation
from cdcnet.proto import messages
from cdcnet.schemes.model import Design
from cdcnet.sinks import unpack_sink
from cdcnet.specs.records import OutputRange, SortedRange
from cdcnet.specs.report import Stage

_PROGRESS_INTERVAL_S = 0.1


@dataclass
class _Barrier:
    arrived: int = 0
    over: trio.Event = field(default_factory=trio.Event)


class AttemptCoordinator:
    def __init__(
        self,
        entry: QueueEntry,
        operation: Operation,
        design: Design,
        order: messages.RunAttempt,
        forwarding: Forwarding,
        splitters: messages.Splitters | None = None,
    ) -> None:
        """An attempt that repeats another is given the `splitters` of that one.

        One whose input `is_counted` is given some that have only the first records.
        """
        self._is_repeat, self._is_counted = order.is_repeat, order.is_counted
        self.forwarding = forwarding
        self._entry = entry
        self._operation = operation
        self._design = design
        self._workers = design.workers
        self._rounds = len(order.rounds)
        self._pipelined = order.job.settings.schedule == "pipelined"
        self._parts = unpack_sink(order.job.sink).wanted_parts or 1
        self._sorted_ranges: dict[int, SortedRange] = {}
        self._output_ranges: list[OutputRange] = []
        self._all_sorted = trio.Event()
        self._barrier = _Barrier()
        self._balances: dict[int, RoundBalance] = {}  # They go by round.
        self.joined_layout = JoinedLayout(self._workers)
        self.turns = Turns(self._workers)
        self._samples: list[messages.Sampled] = []
        self.splitters = splitters or messages.Splitters([])
        self._rounds_done: dict[int, int] = {}
        self._stage_began = self._told_at = trio.current_time()
        # A stage lasts from one barrier to the next.
        self.seconds: dict[Stage, float] = defaultdict(float)

    async def sampled(self, request: messages.Sampled) -> messages.Splitters:
        self._samples.append(request)
        if len(self._samples) == self._workers and not self._is_repeat:
            settled = await trio.to_thread.run_sync(
                settle_splitters, self._operation, self._design, self._samples
            )
            counted = self.splitters if self._is_counted else settled
            self.splitters = messages.Splitters(settled.splitters, counted.first_records)
        await self.wait_at_barrier("codegen", "shuffle" if self._pipelined else "map")
        return self.splitters

    async def balance(self, request: messages.ValuesSized) -> messages.SenderWeights:
        if request.round not in self._balances:
            self._balances = {request.round: RoundBalance(self._design)}  # The last one is over.
        return await self._balances[request.round].weigh(request)

    async def output_range(self, request: messages.Sorted) -> messages.OutputRangeAssigned:
        self._sorted_ranges[request.worker] = request.sorted_range
        if len(self._sorted_ranges) == self._workers:
            in_order = [self._sorted_ranges[worker] for worker in range(self._workers)]
            self._output_ranges = output_ranges.assign(in_order, self._parts)
            self._all_sorted.set()
        await self._all_sorted.wait()
        return messages.OutputRangeAssigned(self._output_ranges[request.worker])

    async def wait_at_barrier(self, finished: Stage, following: Stage | None) -> None:
        barrier = self._barrier
        barrier.arrived += 1
        if barrier.arrived == self._workers:
            self._barrier = _Barrier()
            self.seconds[finished] += trio.current_time() - self._stage_began
            if following:
                await self._entry.announce(following, self._fraction())
            self._stage_began = trio.current_time()
            barrier.over.set()
        await barrier.over.wait()

    def advanced(self, news: messages.Advanced) -> None:
        self._rounds_done[news.node] = news.rounds
        fraction, now = self._fraction(), trio.current_time()
        if self._pipelined and (fraction == 1 or now - self._told_at > _PROGRESS_INTERVAL_S):
            self._told_at = now
            self._entry.advance("reduce" if fraction == 1 else "shuffle", fraction)

    def _fraction(self) -> float:
        return sum(self._rounds_done.values()) / (self._rounds * self._workers)
