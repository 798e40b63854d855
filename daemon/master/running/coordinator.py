"""What the workers of an attempt settle through the master, and the hub that it is for them."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import trio

from cdcnet.base.arrays import starts_of
from cdcnet.base.errors import JobError, ProtocolError
from cdcnet.coding.schemes.model import Design
from cdcnet.daemon.master.queue.entry import QueueEntry
from cdcnet.daemon.traffic import TrafficCounters
from cdcnet.engine import output_ranges
from cdcnet.engine.executor.planning import settle_splitters
from cdcnet.engine.operations.base import Operation
from cdcnet.model.records import OutputRange, SortedRange
from cdcnet.model.report import Stage
from cdcnet.net.link import Link, Posts, caller
from cdcnet.proto import messages, services
from cdcnet.proto.bundles import by_receiver

Value = TypeVar("Value")
Settled = TypeVar("Settled")

_PROGRESS_INTERVAL_S = 0.1


@dataclass
class _Gathering:
    values: dict[int, Any] = field(default_factory=dict)
    settled: Any = None
    is_over: trio.Event = field(default_factory=trio.Event)


class Allgather:
    """Each worker brings a value. The last to come has them settled, and all get the result."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._open: dict[str, _Gathering] = {}

    async def __call__(
        self,
        step: str,
        worker: int,
        value: Value,
        settle: Callable[[list[Value]], Awaitable[Settled]],
    ) -> Settled:
        gathering = self._open.setdefault(step, _Gathering())
        gathering.values[worker] = value
        if len(gathering.values) == self._workers:
            del self._open[step]
            gathering.settled = await settle([gathering.values[k] for k in range(self._workers)])
            gathering.is_over.set()
        await gathering.is_over.wait()
        settled: Settled = gathering.settled
        return settled


class AttemptCoordinator:
    def __init__(
        self,
        entry: QueueEntry,
        operation: Operation,
        design: Design,
        order: messages.RunAttempt,
        links: Sequence[Link],
        splitters: messages.Splitters | None = None,
    ) -> None:
        """An attempt that repeats another is given the `splitters` of that one.

        One whose input `is_counted` is given some that have only the first records.
        """
        self._entry = entry
        self._operation = operation
        self._design = design
        self.order = order
        self._links = links
        self._allgather = Allgather(design.workers)
        self._pipelined = order.job.settings.schedule == "pipelined"
        self.splitters = splitters or messages.Splitters([])
        self.turns = Turns(design.workers)
        self.hub_bytes = [0] * len(links)  # It has passed on so many to each worker.
        self._rounds_done = [0] * design.workers
        self._stage_began = self._told_at = trio.current_time()
        # A stage lasts from one barrier to the next.
        self.seconds: dict[Stage, float] = defaultdict(float)

    async def sampled(self, worker: int, sample: messages.Sample) -> messages.Splitters:
        async def settle(samples: list[messages.Sample]) -> messages.Splitters:
            if not self.order.is_repeat:
                settled = await trio.to_thread.run_sync(
                    settle_splitters,
                    self._operation,
                    self._design,
                    samples,
                    self.order.job.partitioner,
                )
                counted = self.splitters if self.order.is_counted else settled
                self.splitters = messages.Splitters(settled.splitters, counted.first_records)
            await self._end_stage("codegen", "shuffle" if self._pipelined else "map")
            return self.splitters

        return await self._allgather("splitters", worker, sample, settle)

    async def joined_span(
        self, worker: int, part_bytes: list[int] | None
    ) -> tuple[int, int] | None:
        """The sizes are known once all is mapped, so no worker waits for another's shuffle."""

        async def settle(each: list[list[int] | None]) -> list[int] | None:
            if any(one is not None and len(one) != len(each) for one in each):
                raise ProtocolError("a worker gave the sizes of another number of parts")
            return (
                None if None in each else starts_of(np.array(each, np.int64).sum(axis=0)).tolist()
            )

        starts = await self._allgather("span", worker, part_bytes, settle)
        return (starts[worker], starts[worker + 1]) if starts else None

    async def output_range(self, worker: int, sorted_range: SortedRange) -> OutputRange:
        async def settle(each: list[SortedRange]) -> list[OutputRange]:
            return output_ranges.assign(each, self.order.job.partitioner)

        return (await self._allgather("range", worker, sorted_range, settle))[worker]

    async def barrier(self, worker: int, finished: Stage, following: Stage | None) -> None:
        await self._allgather(
            "barrier", worker, None, lambda _: self._end_stage(finished, following)
        )

    async def _end_stage(self, finished: Stage, following: Stage | None) -> None:
        self.seconds[finished] += trio.current_time() - self._stage_began
        if following:
            await self._entry.announce(following, self._fraction())
        self._stage_began = trio.current_time()

    def advanced(self, worker: int, rounds: int) -> None:
        self._rounds_done[worker] = rounds
        fraction, now = self._fraction(), trio.current_time()
        if self._pipelined and (fraction == 1 or now - self._told_at > _PROGRESS_INTERVAL_S):
            self._told_at = now
            self._entry.advance("reduce" if fraction == 1 else "shuffle", fraction)

    def _fraction(self) -> float:
        return sum(self._rounds_done) / (len(self.order.rounds) * len(self._rounds_done))

    async def forward(self, round_number: int, bundle: memoryview) -> None:
        with Posts() as posts:
            for worker, body in by_receiver(bundle, self._design.members):
                self.hub_bytes[worker] += len(body)
                posts.to(self._links[worker]).bundle(self.order.attempt, round_number, body.data)
            await posts.written()


class Turns:
    """Under the serial schedule, the workers send one at a time, from the last to the first.

    A relayed message goes up those numbers. So the next sender is the last to get the present one's
    messages, and its link is not taken up with passing them on.
    """

    def __init__(self, workers: int) -> None:
        self._permits = [trio.Semaphore(0) for _ in range(workers)]
        self._sender = workers - 1
        self._permits[self._sender].release()

    async def take(self, worker: int) -> None:
        await self._permits[worker].acquire()

    def end(self) -> None:
        self._sender = (self._sender - 1) % len(self._permits)
        self._permits[self._sender].release()


class AttemptService(services.Attempts):
    def __init__(self, traffic: TrafficCounters) -> None:
        self._traffic = traffic
        self.running: dict[str, AttemptCoordinator] = {}

    def _find(self, attempt: str) -> tuple[AttemptCoordinator, int]:
        """It also returns the caller's number in the design."""
        coordinator, node = self.running.get(attempt), caller().node
        if not (coordinator and node in coordinator.order.nodes):
            raise JobError(f"attempt {attempt} is over")
        return coordinator, coordinator.order.nodes.index(node)

    async def splitters(self, attempt: str, sample: messages.Sample) -> messages.Splitters:
        return await AttemptCoordinator.sampled(*self._find(attempt), sample)

    async def joined_span(
        self, attempt: str, part_bytes: list[int] | None
    ) -> tuple[int, int] | None:
        return await AttemptCoordinator.joined_span(*self._find(attempt), part_bytes)

    async def output_range(self, attempt: str, sorted_range: SortedRange) -> OutputRange:
        return await AttemptCoordinator.output_range(*self._find(attempt), sorted_range)

    async def barrier(self, attempt: str, finished: Stage, following: Stage | None) -> None:
        await AttemptCoordinator.barrier(*self._find(attempt), finished, following)

    async def take_turn(self, attempt: str) -> None:
        coordinator, worker = self._find(attempt)
        await coordinator.turns.take(worker)

    def end_turn(self, attempt: str) -> None:
        with suppress(JobError):
            self._find(attempt)[0].turns.end()

    def advanced(self, attempt: str, rounds: int) -> None:
        with suppress(JobError):
            AttemptCoordinator.advanced(*self._find(attempt), rounds)

    async def forward(self, attempt: str, round_number: int, body: memoryview) -> None:
        self._traffic.add_body(attempt, body)
        await self._find(attempt)[0].forward(round_number, body)
