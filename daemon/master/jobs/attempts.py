"""What the master answers to the workers of the attempts that are running."""

from contextlib import suppress

from cdcnet.base.errors import JobError
from cdcnet.daemon.master.jobs.coordinator import AttemptCoordinator
from cdcnet.daemon.traffic import TrafficCounters
from cdcnet.net.link import Handler, Link, Listener
from cdcnet.proto import messages
from cdcnet.proto.messages import Message


class AttemptService:
    def __init__(self, traffic: TrafficCounters) -> None:
        self._traffic = traffic
        self.running: dict[str, AttemptCoordinator] = {}
        self.handlers: dict[type[Message], Handler] = {
            messages.Sampled: self._sampled,
            messages.ValuesSized: self._balance,
            messages.PlacePart: self._place_part,
            messages.Sorted: self._sorted,
            messages.Barrier: self._barrier,
            messages.TakeTurn: self._take_turn,
            messages.Forward: self._forward,
        }
        self.listeners: dict[type[Message], Listener] = {
            messages.EndTurn: self._end_turn,
            messages.Advanced: self._advanced,
        }

    def _find(self, attempt: str) -> AttemptCoordinator:
        if attempt not in self.running:
            raise JobError(f"attempt {attempt} is over")
        return self.running[attempt]

    async def _sampled(self, worker: Link, request: messages.Sampled) -> Message:
        return await self._find(request.attempt).sampled(request)

    async def _balance(self, worker: Link, request: messages.ValuesSized) -> Message:
        return await self._find(request.attempt).balance(request)

    async def _place_part(self, worker: Link, request: messages.PlacePart) -> Message:
        return await self._find(request.attempt).joined_layout.place(request)

    async def _sorted(self, worker: Link, request: messages.Sorted) -> Message:
        return await self._find(request.attempt).output_range(request)

    async def _barrier(self, worker: Link, request: messages.Barrier) -> None:
        await self._find(request.attempt).wait_at_barrier(request.finished, request.next)

    async def _take_turn(self, worker: Link, request: messages.TakeTurn) -> None:
        await self._find(request.attempt).turns.take(request.worker)

    async def _forward(self, worker: Link, request: messages.Forward) -> None:
        self._traffic.add_body(request.attempt, request.body)
        await self._find(request.attempt).forwarding.forward(request)

    def _end_turn(self, news: messages.EndTurn) -> None:
        with suppress(JobError):
            self._find(news.attempt).turns.end()

    def _advanced(self, news: messages.Advanced) -> None:
        with suppress(JobError):
            self._find(news.attempt).advanced(news)
