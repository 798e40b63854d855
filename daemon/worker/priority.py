"""A large job pauses its computing while a small one runs, so that it does not take all the cores.

A thread's niceness cannot do this, as it cannot be taken back, and the threads are reused.
"""

import threading
import time

import trio

_MOST_PAUSE_S = 1.0
_PAUSE_PER_SECOND = 0.5  # For each second of work, so a stream of small jobs takes at most a third.
_SHORT_JOB_S = 10.0  # A small job that takes longer is waiting for something else than the cores.


class SmallJobsFirst:
    def __init__(self) -> None:
        self._small_jobs: set[str] = set()
        self._none_runs = threading.Event()
        self._none_runs.set()
        self._pausing = threading.Lock()
        self._allowance_s = _MOST_PAUSE_S
        self._resumed_at = self._last_began_at = time.monotonic()

    def begin(self, small_job: str) -> None:
        self._last_began_at = time.monotonic()
        self._small_jobs.add(small_job)
        self._none_runs.clear()

    def end(self, job: str) -> None:
        self._small_jobs.discard(job)
        if not self._small_jobs:
            self._none_runs.set()

    def checkpoint(self, job: str) -> None:
        """A job's threads call it now and then. It may pause, and raises if they are cancelled."""
        trio.from_thread.check_cancelled()
        self.give_way(job)

    def give_way(self, job: str) -> None:
        if self._none_runs.is_set() or job in self._small_jobs:
            return
        if time.monotonic() - self._last_began_at > _SHORT_JOB_S:
            return
        with self._pausing:
            began = time.monotonic()
            earned_s = (began - self._resumed_at) * _PAUSE_PER_SECOND
            allowance_s = min(self._allowance_s + earned_s, _MOST_PAUSE_S)
            self._none_runs.wait(max(allowance_s, 0))
            self._resumed_at = time.monotonic()
            self._allowance_s = allowance_s - (self._resumed_at - began)
