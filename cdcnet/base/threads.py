"""Work spread over a fixed number of threads, with the results in order."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_COMPUTE_NICENESS = 10
_ITEMS_FOR_A_THREAD = 2  # so that none idles while the earliest item takes longer than the rest


def at_low_priority(work: Callable[[], Result]) -> Result:
    """Where cores are short, keeping the links busy comes before getting ahead with the data."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _COMPUTE_NICENESS)
    return work()


class ThreadLimit:
    """It bounds how many threads of several pools work at once."""

    def __init__(self, count: int) -> None:
        self._permits = threading.Semaphore(count)
        # The next in line holds it, so a thread that has just finished cannot push in again.
        self._next_in_line = threading.Lock()

    def run(self, work: Callable[[Item], Result], item: Item) -> Result:
        with self._next_in_line:
            self._permits.acquire()
        try:
            return work(item)
        finally:
            self._permits.release()


class Threads:
    """With a count of 1, the caller does the work itself. Work must not ask for more work."""

    def __init__(self, count: int = 1, limit: ThreadLimit | None = None) -> None:
        self.count = count
        self._limit = limit
        self._pool = ThreadPoolExecutor(count, "cdcnet") if count > 1 else None
        self._has_failed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.shutdown(wait=False)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Items are started in order, and taken only as threads come free."""
        if not self._pool:
            yield from map(work, items)
            return
        self._has_failed = False
        limited = partial(self._limit.run, work) if self._limit else work
        started: deque[Future[Result]] = deque()
        try:
            for item in items:
                started.append(self._pool.submit(limited, item))
                if len(started) >= _ITEMS_FOR_A_THREAD * self.count:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()
        except (Exception, KeyboardInterrupt):
            self._has_failed = True
            raise
        finally:
            wait(started)  # the caller may go on to close what they use

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return list(self.map(work, items))

    def shares_of(self, count: int) -> list[slice]:
        """`count` items as a slice for each thread."""
        shares = max(1, min(self.count, count))
        bounds = [count * share // shares for share in range(shares + 1)]
        return [slice(start, stop) for start, stop in pairwise(bounds)]

    def check_wanted(self) -> None:
        """Raises once the result no longer matters. Long work calls it now and then."""
        if self._has_failed:
            raise CancelledError


ONE_THREAD = Threads()
