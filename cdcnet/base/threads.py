"""Work spread over a fixed number of threads, with the results in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_ITEMS_FOR_A_THREAD = 2  # so that none idles while the earliest item takes longer than the rest


class Threads:
    """With a count of 1, the caller does the work itself. Work must not ask for more work."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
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
        started: deque[Future[Result]] = deque()
        try:
            for item in items:
                started.append(self._pool.submit(work, item))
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
