"""Jobs run one at a time, in the order in which they came."""

import logging
import secrets
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Literal

import trio

from cdcnet.base.errors import ClusterError, InputError, JobError, first_error
from cdcnet.base.limits import MAX_CALLBACK_S, MAX_QUEUED_JOBS
from cdcnet.daemon.node import Totals
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.specs.report import JobStatus, Progress, Stage

_REMEMBERED_JOBS = 50

log = logging.getLogger("cdcnet")


class QueueEntry:
    """A job's identity, its state and the way to its client."""

    def __init__(self, description: str, client: Link) -> None:
        self.id = secrets.token_hex(6)
        self.client = client
        self.scope = trio.CancelScope()
        self.state: Literal["queued", "running", "done", "failed", "cancelled"] = "queued"
        self.submitted_at = trio.current_time()
        self.is_client_slow = False
        self.is_over = False  # it can commit nothing more, though it still has the turn
        self._description = description[:200]
        self._stage = ""
        self._folders = 0

    def new_folder(self) -> str:
        self._folders += 1
        return f"{self.id}-{self._folders}"

    async def announce(self, stage: Stage | Literal["queued"], fraction: float = 0.0) -> None:
        """Returns once the client has seen it. A client that was once too slow is not awaited."""
        if self.is_client_slow:
            return self.advance(stage, fraction)
        with trio.move_on_after(MAX_CALLBACK_S) as waiting:
            await self.client.call(self._progress(stage, fraction), messages.Done)
        self.is_client_slow = waiting.cancelled_caught

    def advance(self, stage: Stage | Literal["queued"], fraction: float) -> None:
        self.client.post(self._progress(stage, fraction))

    def status(self) -> JobStatus:
        stage = self._stage if self.state == "running" else ""
        seconds = trio.current_time() - self.submitted_at
        return JobStatus(self.id, self._description, self.state, stage, seconds)

    def _progress(self, stage: Stage | Literal["queued"], fraction: float) -> messages.Announce:
        self._stage = stage
        return messages.Announce(Progress(self.id, stage, fraction))


class JobQueue:
    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self._turn = trio.StrictFIFOLock()
        self._open: dict[str, QueueEntry] = {}
        self._ended: deque[JobStatus] = deque(maxlen=_REMEMBERED_JOBS)

    @property
    def running(self) -> str | None:
        running = (one for one in self._open.values() if one.state == "running" and not one.is_over)
        return next((entry.id for entry in running), None)

    def statuses(self) -> list[JobStatus]:
        return [*self._ended, *(entry.status() for entry in self._open.values())]

    def cancel(self, job: str) -> None:
        if job not in self._open:
            raise InputError(f"no job {job!r} is queued or running; `cdcctl jobs` lists them")
        self._open[job].scope.cancel()

    @asynccontextmanager
    async def turn(self, description: str, client: Link) -> AsyncIterator[QueueEntry]:
        if len(self._open) >= MAX_QUEUED_JOBS:
            raise ClusterError(f"{MAX_QUEUED_JOBS} jobs are waiting already; try again later")
        entry = QueueEntry(description, client)
        self._open[entry.id] = entry
        log.info("job %s: %s", entry.id, description)
        try:
            with entry.scope, first_error():
                if self._turn.locked():
                    entry.advance("queued", 0.0)
                async with self._turn:
                    entry.state = "running"
                    yield entry
                    entry.state = "done"
        except Exception as error:
            entry.state = "failed"
            log.error("job %s: %s", entry.id, error)
            raise
        finally:
            if entry.state in ("queued", "running"):
                entry.state = "cancelled"
            log.info("job %s: %s", entry.id, entry.state)
            self._totals.jobs[entry.state] += 1
            self._ended.append(self._open.pop(entry.id).status())
        if entry.state == "cancelled":
            raise JobError(f"job {entry.id} was cancelled")
