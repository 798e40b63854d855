"""A worker's part in the planner's probe: how fast it sends, and how fast it maps."""

import time

import numpy as np
import trio

from cdcnet.engine._partition import Partitioner
from cdcnet.formats import GENERATED_BY_DEFAULT, open_generator
from cdcnet.net.link import Link
from cdcnet.proto import messages

_LEAST_PING_BYTES = 4096
_MOST_PING_BYTES = 1 << 20
_PING_S = 0.01
_PINGS_IN_FLIGHT = 4
_WARM_UP = 0.35  # of the time, for slow start and a cap's burst
# A real map also reads, hashes and writes to memory that is not in the cache.
_MAP_OVER_PARTITION = 0.6


async def sending_rate(link: Link, seconds: float) -> float:
    began, padding = trio.current_time(), memoryview(bytes(_MOST_PING_BYTES))
    arrivals: list[tuple[float, int]] = [(began, 0)]

    async def ping_on() -> None:
        while (elapsed := trio.current_time() - began) < seconds:
            size = max(_LEAST_PING_BYTES, int(arrivals[-1][1] / max(elapsed, _PING_S) * _PING_S))
            await link.call(messages.Ping(body=padding[:size]), messages.Done)
            arrivals.append((trio.current_time(), arrivals[-1][1] + len(padding[:size])))

    async with trio.open_nursery() as nursery:
        for _ in range(_PINGS_IN_FLIGHT):
            nursery.start_soon(ping_on)
    times, totals = np.array(arrivals).T
    start, end = np.interp([began + _WARM_UP * seconds, began + seconds], times, totals)
    return float(end - start) / ((1 - _WARM_UP) * seconds)


def mapping_rate(seconds: float) -> float:
    records = open_generator(GENERATED_BY_DEFAULT)
    data = next(records.generate(0, 0, 1_000_000))
    splitters = [((key << 12).to_bytes(2, "little"), 0) for key in range(1, 16)]
    partitioner = Partitioner(records.layout, splitters)
    keep, target, lengths = np.ones(16, np.uint8), np.empty_like(data), np.empty(16, np.int64)
    began, mapped = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < seconds:
        mapped += partitioner.split(data, 0, len(data), keep, target, lengths)
    return mapped / elapsed * _MAP_OVER_PARTITION
