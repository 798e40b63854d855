"""Map, encode, shuffle and decode, round after round, under any schedule and transport."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import trio

from cdcnet.base.threads import at_low_priority
from cdcnet.engine.coder import Known
from cdcnet.engine.executor.executor import Executor
from cdcnet.engine.mapped import Mapped
from cdcnet.model.report import Stage
from cdcnet.net.transports.base import Sending
from cdcnet.net.transports.exchange import Exchange
from cdcnet.proto import messages

Result = TypeVar("Result")


class RoundPipeline:
    def __init__(self, exchange: Exchange, executor: Executor, threads: int) -> None:
        self._exchange = exchange
        self._master = exchange.context.master.master
        self._order = exchange.context.order
        self._inbox = exchange.context.inbox
        self._executor = executor
        self._schedule = self._order.job.settings.schedule
        self._pipelined = self._schedule == "pipelined"
        self._window = trio.Semaphore(self._order.window)
        self._decoded = [trio.Event() for _ in self._order.rounds]
        self._computing = trio.Semaphore(threads)  # With one thread, the stages take turns.
        self._first_sent_at: float | None = None
        self._rounds_mapped = self._rounds_done = 0
        self._computing_since: list[float] = []  # It has a time for each stage that is at work.
        self.all_mapped = trio.Event()
        self.seconds: dict[Stage, float] = defaultdict(float)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for number in range(len(self._order.rounds)):
                await self._window.acquire()
                await self._start_round(number, nursery)
            self._executor.end_mapping()
            self.all_mapped.set()

    async def compute(self, stage: Stage, work: Callable[[], Result]) -> Result:
        """Do the work in a thread, so that the worker still moves data and sends heartbeats."""
        async with self._computing:
            self._computing_since.append(began := trio.current_time())
            result = await trio.to_thread.run_sync(at_low_priority, work)
            self._computing_since.remove(began)
            self.seconds[stage] += trio.current_time() - began
        return result

    def stats(self) -> messages.AttemptStats:
        rounds, now = self._order.rounds, trio.current_time()
        computed_s = sum(seconds for stage, seconds in self.seconds.items() if stage != "shuffle")
        return messages.AttemptStats(
            mapped=sum(rounds[: self._rounds_mapped]) / sum(rounds),
            computing_s=computed_s + sum(now - began for began in self._computing_since),
            planned_bytes=self._exchange.planned_bytes,
            flows=self._exchange.flows(),
        )

    async def _start_round(self, number: int, nursery: trio.Nursery) -> None:
        mapped = await self.compute("map", partial(self._executor.map, number))
        await self._barrier("map", "encode")
        packed, sending = await self.compute("encode", partial(self._encode, number, mapped))
        self._rounds_mapped += 1
        await self._barrier("encode", "shuffle")
        arrived = trio.Event()
        nursery.start_soon(self._send_and_receive, number, sending, arrived)
        if not self._pipelined:
            await arrived.wait()
        await self._barrier("shuffle", "decode")
        known = await self.compute("decode", partial(self._executor.keep_known, packed))
        nursery.start_soon(self._finish_round, number, known, arrived)

    def _encode(self, number: int, mapped: Mapped) -> tuple[Mapped, Sending]:
        packed = self._executor.pack(mapped)
        return packed, self._exchange.prepare(number, self._executor.encode(packed))

    async def _send_and_receive(self, number: int, sending: Sending, arrived: trio.Event) -> None:
        self._first_sent_at = self._first_sent_at or time.perf_counter()
        if self._schedule == "serial":
            await self._master.take_turn(self._order.attempt)
            await sending()
            await self._exchange.flush()
            self._master.end_turn(self._order.attempt)
        else:
            await sending()
        await self._inbox.wait(number)
        self.seconds["shuffle"] = time.perf_counter() - self._first_sent_at
        arrived.set()

    async def _finish_round(self, number: int, known: Known, arrived: trio.Event) -> None:
        await arrived.wait()
        arrivals = self._inbox.take(number)
        if number:
            await self._decoded[number - 1].wait()
        await self.compute("decode", partial(self._executor.decode, number, known, arrivals))
        self._decoded[number].set()
        self._rounds_done += 1
        self._master.advanced(self._order.attempt, self._rounds_done)
        await self._barrier("decode", "map" if number + 1 < len(self._order.rounds) else "reduce")
        self._window.release()

    async def _barrier(self, finished: Stage, following: Stage) -> None:
        if not self._pipelined:
            await self._master.barrier(self._order.attempt, finished, following)
