"""The scheduler alone, with jobs that only take time."""

import random

import pytest
import trio

from cdcnet.base.limits import MAX_RUNNING_JOBS
from cdcnet.daemon.master.queue.scheduler import (
    EXCLUSIVE,
    Demand,
    Scheduler,
    for_copying,
    for_shuffling,
)

MB = 10**6
LARGE, SMALL = for_shuffling(10_000 * MB, 1, 0), for_shuffling(MB, 1, 0)


async def play(jobs, memory_bytes=64 * MB):
    """Each job is its arrival, its length and its demand. Returns when each began."""
    scheduler, began, zero = Scheduler(lambda: memory_bytes), {}, trio.current_time()

    async def run(number, arrival_s, length_s, demand):
        await trio.sleep(arrival_s)
        async with scheduler.reserve(number, demand):
            began[number] = trio.current_time() - zero
            running = scheduler.running
            assert sum(one.share for one in running) <= 1 and len(running) <= MAX_RUNNING_JOBS
            assert len(running) == 1 or not any(one.is_exclusive for one in running)
            await trio.sleep(length_s)

    async with trio.open_nursery() as nursery:
        for number, job in enumerate(jobs):
            nursery.start_soon(run, number, *job)
    return [began[number] for number in range(len(jobs))]


@pytest.mark.parametrize("short", [SMALL, for_copying(MB), Demand()])
@pytest.mark.parametrize("memory_bytes", [64 * MB, 1000 * MB, 64_000 * MB])
async def test_a_short_job_passes_any_number_of_long_ones(autojump_clock, short, memory_bytes):
    jobs = [*((second, 1000, LARGE) for second in range(20)), (30, 1, short)]
    assert (await play(jobs, memory_bytes))[-1] == 30


@pytest.mark.parametrize("waiting", [LARGE, EXCLUSIVE])
async def test_a_stream_of_short_jobs_starves_none(autojump_clock, waiting):
    stream = [(2 + second, 3, for_copying(MB // 10)) for second in range(500)]
    began = await play([(0, 100, LARGE), (1, 5, waiting), *stream])
    assert began[2] == 2 and 100 <= began[1] <= 103


@pytest.mark.parametrize("seed", range(20))
async def test_no_mix_passes_a_bound_or_is_stuck(autojump_clock, seed):
    pick = random.Random(seed)

    def demand():
        size = int(10 ** pick.uniform(3, 11))
        return pick.choice([for_shuffling(size, 2, 0)] * 4 + [for_copying(size), EXCLUSIVE])

    jobs = [(second, pick.uniform(0, 30), demand()) for second in range(60)]
    began = await play(jobs, pick.choice([64, 500, 8000]) * MB)
    assert max(began) <= 60 + sum(length_s for _, length_s, _ in jobs)
