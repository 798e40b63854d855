"""The meeting point of one attempt's workers: splitters, barriers, turns and the hub."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import trio

from cdcnet.base.arrays import starts_of
from cdcnet.daemon.master.forwarding import Forwarding
from cdcnet.daemon.master.queue import Ticket
from cdcnet.engine import finishing, sampling
from cdcnet.jobs.base import Job
from cdcnet.proto import messages
from cdcnet.schemes.model import Design
from cdcnet.specs.records import Place, Point, Splitter, Stretch
from cdcnet.specs.report import Stage

_PROGRESS_INTERVAL_S = 0.1


@dataclass
class _Meeting:
    arrived: int = 0
    over: trio.Event = field(default_factory=trio.Event)


class Stages:
    def __init__(
        self,
        ticket: Ticket,
        job: Job,
        design: Design,
        order: messages.RunAttempt,
        forwarding: Forwarding,
    ) -> None:
        self.forwarding = forwarding
        self._ticket = ticket
        self._job = job
        self._shares = design.shares
        self._rounds = len(order.rounds)
        self._pipelined = order.schedule == "pipelined"
        self._parts = (order.staging and order.staging.parts) or 1
        self._records = np.zeros(design.files if job.numbers_records else 0, np.int64)  # by file
        self._stretches: dict[int, Stretch] = {}
        self._places: list[Place] = []
        self._all_sorted = trio.Event()
        self._meeting = _Meeting()
        self._turn = trio.Semaphore(1)
        self._points: list[Point] = []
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

    async def place(self, request: messages.Sorted) -> messages.Placed:
        self._stretches[request.worker] = request.stretch
        if len(self._stretches) == len(self._shares):
            in_order = [self._stretches[worker] for worker in range(len(self._shares))]
            self._places = finishing.places(in_order, self._parts)
            self._all_sorted.set()
        await self._all_sorted.wait()
        return messages.Placed(self._places[request.worker])

    async def meet(self, finished: Stage, following: Stage | None) -> None:
        meeting = self._meeting
        meeting.arrived += 1
        if meeting.arrived == len(self._shares):
            self._meeting = _Meeting()
            self.seconds[finished] += trio.current_time() - self._stage_began
            if following:
                await self._ticket.announce(following, self._fraction())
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
            self._ticket.advance("reduce" if fraction == 1 else "shuffle", fraction)

    def _fraction(self) -> float:
        return sum(self._rounds_done.values()) / (self._rounds * len(self._shares))
