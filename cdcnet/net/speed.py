"""How fast a link carries data, for the planner."""

import numpy as np
import trio

from cdcnet.net.link import Link

_LEAST_PING_BYTES = 4096
_MOST_PING_BYTES = 1 << 20
_PING_S = 0.01
_PINGS_IN_FLIGHT = 4
_WARM_UP = 0.35  # This part of the time goes to slow start and a cap's burst.


async def sending_rate(link: Link, seconds: float) -> float:
    began, padding = trio.current_time(), memoryview(bytes(_MOST_PING_BYTES))
    arrivals: list[tuple[float, int]] = [(began, 0)]

    async def ping_on() -> None:
        while (elapsed := trio.current_time() - began) < seconds:
            size = max(_LEAST_PING_BYTES, int(arrivals[-1][1] / max(elapsed, _PING_S) * _PING_S))
            await link.worker.ping(padding[:size])
            arrivals.append((trio.current_time(), arrivals[-1][1] + len(padding[:size])))

    async with trio.open_nursery() as nursery:
        for _ in range(_PINGS_IN_FLIGHT):
            nursery.start_soon(ping_on)
    times, totals = np.array(arrivals).T
    start, end = np.interp([began + _WARM_UP * seconds, began + seconds], times, totals)
    return float(end - start) / ((1 - _WARM_UP) * seconds)
