"""Which jobs run side by side. Each reserves the same share of every worker's memory.

A later job passes one that waits, but only while jobs that came before that one are in its way. So
no job waits for more than those, and the ones that have passed it meanwhile.
"""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import trio

from cdcnet.base.limits import MAX_RUNNING_JOBS, MIN_MEMORY_BYTES

_SMALL_INPUT_BYTES = 16_000_000

# One worker may get all the mapped records. With this many times their size, it spills none.
_ROOMY = 8
_TIGHT = 2
_MOST_SPILLED = 16  # A job waits for more memory before it would spill this many times its share.
_LEAST_SHUFFLE_BYTES = 4_000_000
_AMPLE_BYTES = 256_000_000  # With this much, a job of any size can use several threads.
_MOST_AMPLE_SHARE = 1 / 4

_LEAST_COPYING_BYTES = 1_000_000
_MOST_COPYING_BYTES = 48_000_000


@dataclass(frozen=True)
class Demand:
    """The default is that of a job that moves no data."""

    input_bytes: int = 0
    least_bytes: int = 0
    wanted_bytes: int = 0
    ample_bytes: int = 0  # It also takes this much, where the workers have plenty.
    is_exclusive: bool = False

    @property
    def is_small(self) -> bool:
        return self.input_bytes <= _SMALL_INPUT_BYTES

    def wanted_share(self, memory_bytes: int) -> float:
        ample = min(self.ample_bytes / memory_bytes, _MOST_AMPLE_SHARE)
        return max(self.least_bytes / memory_bytes, self.wanted_bytes / memory_bytes, ample)


EXCLUSIVE = Demand(is_exclusive=True)


def for_shuffling(input_bytes: int, expansion: float, library_bytes: int) -> Demand:
    mapped = int(input_bytes * expansion)
    with_spilling = max(MIN_MEMORY_BYTES, mapped // _MOST_SPILLED)
    least = min(max(_TIGHT * mapped, _LEAST_SHUFFLE_BYTES), with_spilling)
    return Demand(input_bytes, least + library_bytes, _ROOMY * mapped + library_bytes, _AMPLE_BYTES)


def for_copying(input_bytes: int) -> Demand:
    """Files pass through a few buffers, however large they are."""
    size = min(_LEAST_COPYING_BYTES + _TIGHT * input_bytes, _MOST_COPYING_BYTES)
    return Demand(input_bytes, size, size)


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
