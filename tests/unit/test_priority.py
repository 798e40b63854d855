"""How a worker's threads are shared among jobs."""

import threading
from types import SimpleNamespace

import pytest

from cdcnet.base.threads import ThreadLimit, Threads
from cdcnet.daemon.worker import priority


def test_a_large_job_gives_way_to_small_ones_for_a_bounded_part_of_its_time(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(priority, "time", SimpleNamespace(monotonic=lambda: clock.now))
    jobs = priority.SmallJobsFirst()
    monkeypatch.setattr(jobs._none_runs, "wait", lambda s: setattr(clock, "now", clock.now + s))

    def paused_in_100_s(job, more_come=False):
        began = clock.now
        for _ in range(1000):
            if more_come:
                jobs.begin("small")
            jobs.give_way(job)
            clock.now += 0.1
        return clock.now - began - 100

    assert paused_in_100_s("small", more_come=True) == pytest.approx(0, abs=1e-6)
    assert paused_in_100_s("large", more_come=True) == pytest.approx(51, abs=0.1)
    assert paused_in_100_s("large") == pytest.approx(10 / 3, abs=0.2)
    jobs.begin("small")
    jobs.end("small")
    assert paused_in_100_s("large") == pytest.approx(0, abs=1e-6)


def test_pools_that_share_a_limit_work_on_no_more_threads_together():
    limit, working, counts = ThreadLimit(3), set(), []

    def work(item):
        working.add(threading.get_ident())
        threading.Event().wait(0.002)
        counts.append(len(working))
        working.remove(threading.get_ident())

    def job(_):
        with Threads(3, limit) as pool:
            pool.each(work, range(30))

    with Threads(4) as jobs:
        jobs.each(job, range(4))
    assert len(counts) == 120 and max(counts) <= 3
