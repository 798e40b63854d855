"""Which jobs run side by side. Each reserves the same share of every worker's memory.

A later job passes one that waits, but only while jobs that came before that one are in its way. So
no job waits for more than those, and the ones that have passed it meanwhile.
"""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

import trio

from cdcnet.base.limits import MAX_RUNNING_JOBS
from cdcnet.daemon.master.jobs.demand import Demand

_MOST_OF_FREE = 7 / 8  # A job leaves the rest of the free memory, so that a short one can pass.
_PLACES_FOR_SMALL_JOBS = 2


class Reservation:
    def __init__(
        self, scheduler: "Scheduler", number: int, demand: Demand, on_wait: Callable[[], None]
    ) -> None:
        self._scheduler = scheduler
        self.number = number
        self.demand = demand
        self.on_wait = on_wait
        self.is_exclusive = demand.is_exclusive
        self.share = 0.0
        self.granted = trio.Event()

    @property
    def is_alone(self) -> bool:
        return self._scheduler.running == [self]

    async def make_exclusive(self) -> None:
        """Wait until the job has the cluster to itself. It must use no memory meanwhile."""
        self.is_exclusive = True
        if self.is_alone:
            self.share = 1.0
        else:
            await self._scheduler.wait_for_turn(self)

    @asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        """The same, for the length of this block."""
        share, was_exclusive = self.share, self.is_exclusive
        await self.make_exclusive()
        try:
            yield
        finally:
            self.share, self.is_exclusive = share, was_exclusive
            self._scheduler.start_jobs()


class Scheduler:
    def __init__(self, memory_bytes: Callable[[], int]) -> None:
        """`memory_bytes` gives the smallest --memory among the workers."""
        self._memory_bytes = memory_bytes
        self._waiting: list[Reservation] = []
        self.running: list[Reservation] = []

    @asynccontextmanager
    async def reserve(
        self, number: int, demand: Demand, on_wait: Callable[[], None] = lambda: None
    ) -> AsyncIterator[Reservation]:
        """The jobs are numbered in the order in which they came."""
        reservation = Reservation(self, number, demand, on_wait)
        try:
            await self.wait_for_turn(reservation)
            yield reservation
        finally:
            self._remove(reservation)
            self.start_jobs()

    async def wait_for_turn(self, reservation: Reservation) -> None:
        self._remove(reservation)
        self._waiting.append(reservation)
        reservation.granted = trio.Event()
        self.start_jobs()
        if not reservation.granted.is_set():
            reservation.on_wait()
        await reservation.granted.wait()

    def start_jobs(self) -> None:
        for waiting in sorted(self._waiting, key=lambda one: one.number):
            earlier = [one for one in self.running if one.number < waiting.number]
            if (share := self._share_beside(self.running, waiting)) is not None:
                self._waiting.remove(waiting)
                self.running.append(waiting)
                waiting.share = share
                waiting.granted.set()
            elif self._share_beside(earlier, waiting) is not None:
                return

    def _share_beside(self, others: Sequence[Reservation], waiting: Reservation) -> float | None:
        """Returns None if the job cannot run beside these."""
        if waiting.is_exclusive:
            return None if others else 1.0
        demand, memory_bytes = waiting.demand, self._memory_bytes()
        places = MAX_RUNNING_JOBS - (0 if demand.is_small else _PLACES_FOR_SMALL_JOBS)
        if len(others) >= places or any(one.is_exclusive for one in others):
            return None
        most = _MOST_OF_FREE * (1 - sum(one.share for one in others))
        if most < min(demand.least_bytes / memory_bytes, _MOST_OF_FREE):
            return None
        return min(demand.wanted_share(memory_bytes), most)

    def _remove(self, reservation: Reservation) -> None:
        for reservations in (self._waiting, self.running):
            if reservation in reservations:
                reservations.remove(reservation)
