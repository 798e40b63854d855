"""The meeting point of one attempt's workers: splitters, barriers, turns and the hub."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import trio

from cdcnet.base.arrays import starts_of
from cdcnet.daemon.master.jobs.forwarding import Forwarding
from cdcnet.daemon.master.jobs.queue import QueueEntry
from cdcnet.engine import output_ranges, sampling
from cdcnet.operations.base import Operation
from cdcnet.proto import messages
from cdcnet.schemes.model import Design
from cdcnet.specs.records import OutputRange, Quantile, SortedRange, Splitter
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
        job: Operation,
        design: Design,
        order: messages.RunAttempt,
        forwarding: Forwarding,
    ) -> None:
        self.forwarding = forwarding
        self._entry = entry
        self._job = job
        self._shares = design.shares
        self._rounds = len(order.rounds)
        self._pipelined = order.schedule == "pipelined"
        self._parts = (order.staging and order.staging.parts) or 1
        self._records = np.zeros(design.files if job.numbers_records else 0, np.int64)  # by file
        self._sorted_ranges: dict[int, SortedRange] = {}
        self._places: list[OutputRange] = []
        self._all_sorted = trio.Event()
        self._meeting = _Barrier()
        self._turn = trio.Semaphore(1)
        self._points: list[Quantile] = []
        self._splitters: list[Splitter] = []
        self._rounds_done: dict[int, int] = {}
        self._stage_began = self._told_at = trio.current_time()
        self.seconds: dict[Stage, float] = defaultdict(float)  # from barrier to barrier

    async def sampled(self, request: messages.Sampled) -> messages.Splitters:
        self._points += request.points
        for file, records in request.counts:
            self._records[file] = records
        if self._meeting.arrived == len(self._shares) - 1:
            self._splitters = await trio.to_thread.run_sync(
                sampling.splitters, self._job, self._points, self._shares
            )
        await self.meet("codegen", "shuffle" if self._pipelined else "map")
        return messages.Splitters(self._splitters, starts_of(self._records)[:-1].tolist())

    async def place(self, request: messages.Sorted) -> messages.OutputRangeAssigned:
        self._sorted_ranges[request.worker] = request.sorted_range
        if len(self._sorted_ranges) == len(self._shares):
            in_order = [self._sorted_ranges[worker] for worker in range(len(self._shares))]
            self._places = output_ranges.places(in_order, self._parts)
            self._all_sorted.set()
        await self._all_sorted.wait()
        return messages.OutputRangeAssigned(self._places[request.worker])

    async def meet(self, finished: Stage, following: Stage | None) -> None:
        meeting = self._meeting
        meeting.arrived += 1
        if meeting.arrived == len(self._shares):
            self._meeting = _Barrier()
            self.seconds[finished] += trio.current_time() - self._stage_began
            if following:
                await self._entry.announce(following, self._fraction())
            self._stage_began = trio.current_time()
            meeting.over.set()
        await meeting.over.wait()

    async def take_turn(self) -> None:
        await self._turn.acquire()

    def end_turn(self) -> None:
        self._turn.release()

    def advanced(self, news: messages.Advanced) -> None:
        self._rounds_done[news.node] = news.rounds
        fraction, now = self._fraction(), trio.current_time()
        if self._pipelined and (fraction == 1 or now - self._told_at > _PROGRESS_INTERVAL_S):
            self._told_at = now
            self._entry.advance("reduce" if fraction == 1 else "shuffle", fraction)

    def _fraction(self) -> float:
        return sum(self._rounds_done.values()) / (self._rounds * len(self._shares))
