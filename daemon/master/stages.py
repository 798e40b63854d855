"""The meeting point of one attempt's workers: splitters, barriers, turns and the hub."""

from collections import defaultdict
from dataclasses import dataclass, field

import trio

from cdcnet.base.arrays import Ints
from cdcnet.daemon.master.forwarding import Forwarding
from cdcnet.daemon.master.queue import Ticket
from cdcnet.engine import sampling
from cdcnet.jobs.base import Job
from cdcnet.proto import messages
from cdcnet.specs.records import Point, Splitter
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
        shares: Ints,
        rounds: int,
        pipelined: bool,
        forwarding: Forwarding,
    ) -> None:
        self.forwarding = forwarding
        self._ticket = ticket
        self._job = job
        self._shares = shares
        self._rounds = rounds
        self._pipelined = pipelined
        self._meeting = _Meeting()
        self._turn = trio.Semaphore(1)
        self._points: list[Point] = []
        self._splitters: list[Splitter] = []
        self._rounds_done: dict[int, int] = {}
        self._stage_began = self._told_at = trio.current_time()
        self.seconds: dict[Stage, float] = defaultdict(float)  # from barrier to barrier

    async def sampled(self, request: messages.Sampled) -> messages.Splitters:
        self._points += request.points
        if self._meeting.arrived == len(self._shares) - 1:
            self._splitters = await trio.to_thread.run_sync(
                sampling.splitters, self._job, self._points, self._shares
            )
        await self.meet("codegen", "shuffle" if self._pipelined else "map")
        return messages.Splitters(self._splitters)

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
