"""Jobs run one at a time, in the order in which they came."""

import logging
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

import trio

from cdcnet.base.errors import ClusterError, InputError, JobError, first_error
from cdcnet.base.limits import MAX_QUEUED_JOBS
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.node import Totals
from cdcnet.net.link import Link, reply_of
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.report import JobStatus

Work = Callable[[QueueEntry], Awaitable[Message]]

_REMEMBERED_JOBS = 50

log = logging.getLogger("cdcnet")


@dataclass
class _Owner:
    """A client's connection, with the jobs that it has submitted."""

    nursery: trio.Nursery
    jobs: list[str] = field(default_factory=list)


class JobQueue:
    def __init__(self, totals: Totals, label: str) -> None:
        self._totals = totals
        self._label = label
        self._turn = trio.StrictFIFOLock()
        self._owners: dict[Link, _Owner] = {}
        self._owned: dict[str, QueueEntry] = {}  # An ended job stays here for its result.
        self._open: dict[str, QueueEntry] = {}
        self._ended: deque[JobStatus] = deque(maxlen=_REMEMBERED_JOBS)

    @property
    def running(self) -> str | None:
        running = (one for one in self._open.values() if one.state == "running" and not one.is_over)
        return next((entry.id for entry in running), None)

    def statuses(self) -> list[JobStatus]:
        return [*self._ended, *(entry.status() for entry in self._open.values())]

    def find(self, job: str) -> QueueEntry:
        if job not in self._owned:
            raise JobError(f"the master knows no job {job}; submit it again")
        return self._owned[job]

    def cancel(self, job: str) -> None:
        if job not in self._open:
            raise InputError(f"no job {job!r} is queued or running; `cdcctl jobs` lists them")
        self._open[job].scope.cancel()

    @asynccontextmanager
    async def owner(self, client: Link) -> AsyncIterator[None]:
        """The client may submit jobs within this block. They are cancelled when it ends."""
        async with trio.open_nursery() as nursery:
            owner = self._owners[client] = _Owner(nursery)
            try:
                yield
            finally:
                del self._owners[client]
                for job in owner.jobs:
                    del self._owned[job]
            nursery.cancel_scope.cancel()

    def submit(self, client: Link, description: str, work: Work) -> messages.Accepted:
        if client not in self._owners:
            raise InputError("only a client can submit a job")
        if len(self._open) >= MAX_QUEUED_JOBS:
            raise ClusterError(f"{MAX_QUEUED_JOBS} jobs are waiting already; try again later")
        entry, owner = QueueEntry(description), self._owners[client]
        self._open[entry.id] = self._owned[entry.id] = entry
        owner.jobs.append(entry.id)
        log.info("job %s: %s", entry.id, description)
        owner.nursery.start_soon(self._run, entry, work)
        return messages.Accepted(entry.id)

    async def _run(self, entry: QueueEntry, work: Work) -> None:
        in_turn = partial(self._work_in_turn, entry, work)
        entry.finish(await reply_of(in_turn, self._label, f"job {entry.id}"))

    async def _work_in_turn(self, entry: QueueEntry, work: Work) -> Message:
        try:
            with entry.scope, first_error():
                if self._turn.locked():
                    entry.advance("queued", 0.0)
                async with self._turn:
                    entry.state = "running"
                    result = await work(entry)
                    entry.state = "done"
                    return result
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
        raise JobError(f"job {entry.id} was cancelled")
