"""Work in trio's tasks and threads."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from cdcnet.base.errors import first_error

Item = TypeVar("Item")
Result = TypeVar("Result")


async def gather(work: Callable[[Item], Awaitable[Result]], items: Iterable[Item]) -> list[Result]:
    """Returns the results in the order of the items. The first failure cancels the other tasks."""
    results: dict[int, Result] = {}

    async def work_on(index: int, item: Item) -> None:
        results[index] = await work(item)

    with first_error():
        async with trio.open_nursery() as nursery:
            for index, item in enumerate(items):
                nursery.start_soon(work_on, index, item)
    return [results[index] for index in range(len(results))]
