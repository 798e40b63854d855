"""The jobs that have not ended, and the clients that they belong to."""

import logging
import time

import msgspec

from cdcnet.base.errors import ClusterError, InputError, JobError, ProtocolError
from cdcnet.base.limits import LISTED_ENDED_JOBS, MAX_ENDED_JOBS, MAX_QUEUED_JOBS
from cdcnet.daemon.master.queue.entry import JobHistory, QueueEntry
from cdcnet.daemon.node import Node
from cdcnet.io.sources.names import overlaps
from cdcnet.model import requests
from cdcnet.model.report import JobState, JobStatus
from cdcnet.net.link import Link
from cdcnet.proto.stored.job_records import JobRecord

_MOST_DESCRIPTION_LETTERS = 200

log = logging.getLogger("cdcnet")


def _status_of(record: JobRecord) -> JobStatus:
    error = str(record.result.error()) if isinstance(record.result, requests.Failure) else ""
    return JobStatus(
        record.job, record.description, record.state, "", record.seconds, error, record.is_detached
    )


def _has_given_up(entry: QueueEntry | None, record: JobRecord | None) -> bool:
    """Whether a job is cancelled for the lack of its client, or is about to be."""
    if entry:
        return not (entry.is_detached or entry.is_committing)
    return bool(record and record.state == "cancelled" and not record.is_cancelled)


def _must_precede(entry: QueueEntry, inputs: list[str], output: str, is_queued: bool) -> bool:
    target = entry.record.target
    is_kept_in_order = is_queued and target == output
    return overlaps(target, inputs) or (
        overlaps(output, [target, *entry.order.reads]) and not is_kept_in_order
    )


class JobQueue:
    def __init__(self, node: Node) -> None:
        self._totals = node.totals
        self._label = node.config.label
        self._history = JobHistory(node)
        self.entries: dict[str, QueueEntry] = {}  # They are in the order in which they came.
        for record in self._history.unfinished:
            self._add(msgspec.structs.replace(record, restarts=record.restarts + 1))

    def able_to_commit(self) -> list[str]:
        return [job for job, entry in self.entries.items() if not entry.is_over]

    def running(self) -> list[str]:
        return [job for job, entry in self.entries.items() if entry.state == "running"]

    def writers(self, target: str) -> list[QueueEntry]:
        return [
            entry for entry in self.entries.values() if target and entry.record.target == target
        ]

    def detached_before(
        self, client: str, inputs: list[str], output: str, is_queued: bool
    ) -> list[str]:
        """Returns that client's jobs that write what it is to use, or read what it is to write."""
        own = (
            one for one in self.entries.values() if one.order.client == client and one.is_detached
        )
        return [one.id for one in own if _must_precede(one, inputs, output, is_queued)]

    def statuses(self, ended: int = LISTED_ENDED_JOBS) -> list[JobStatus]:
        """Lists so many of the jobs that have ended, and then all the others."""
        records = list(self._history.ended.values())
        last = records[max(len(records) - ended, 0) :]
        return [*map(_status_of, last), *(entry.status() for entry in self.entries.values())]

    def ended(self, job: str) -> JobRecord:
        if job not in self._history.ended:
            raise InputError(
                f"the master knows no job {job}",
                f"`cdcctl jobs --all` lists the last {MAX_ENDED_JOBS:,}",
            )
        return self._history.ended[job]

    def submit(
        self, client: Link, order: requests.Order, description: str, target: str
    ) -> QueueEntry:
        if order.job in self.entries or order.job in self._history.ended:
            raise ProtocolError(f"there is a job {order.job} already")
        if len(self.entries) >= MAX_QUEUED_JOBS:
            raise ClusterError(f"{MAX_QUEUED_JOBS} jobs are waiting already", "try again later")
        record = JobRecord(
            order.job,
            self._history.next_number(),
            description[:_MOST_DESCRIPTION_LETTERS],
            time.time(),
            order.findings,
            order=order,
            target=target,
        )
        log.info("job %s: %s", order.job, description)
        entry = self._add(record)
        entry.attach(client)
        return entry

    def _add(self, record: JobRecord) -> QueueEntry:
        entry = QueueEntry(record, self._history)
        self.entries[entry.id] = entry
        return entry

    def attach(self, client: Link, job: str) -> None:
        """Only a resumed job takes its client back. What that had begun cannot be repeated."""
        entry, record = self.entries.get(job), self._history.ended.get(job)
        if entry and not entry.owner:
            entry.attach(client)
        elif not (entry or record):
            raise ClusterError(
                f"{self._label} was lost, and has no record of job {job} now", "run this again"
            )
        elif _has_given_up(entry, record):
            raise ClusterError(
                f"{self._label} is running, but gave up on this client: it was silent for too "
                "long, as when it is suspended or cut off. Run this again"
            )

    def client_left(self, client: Link) -> None:
        for entry in self.entries.values():
            if entry.owner is client and not (entry.is_detached or entry.is_committing):
                entry.scope.cancel()

    async def cancel(self, job: str) -> None:
        if not (entry := self.entries.get(job)):
            raise InputError(f"no job {job!r} is queued or running", "`cdcctl jobs` lists them")
        if entry.is_committing or entry.is_over:
            raise JobError(f"job {job} is committing or ending, so it is too late to cancel it")
        entry.scope.cancel()
        await entry.save(is_cancelled=True)

    async def end(self, entry: QueueEntry, state: JobState, result: requests.Result) -> None:
        log.info("job %s: %s", entry.id, state)
        self._totals.jobs[state] += 1
        del self.entries[entry.id]
        entry.result_of_commit = None  # It would keep all of the job's tables in a reference cycle.
        dropped = {"order": None, "inputs": (), "commit": None, "token": None, "replaceable": ()}
        entry.change(state=state, result=result, seconds=entry.seconds, **dropped)
        if not entry.is_detached:  # No master resumes it without its client, so it need not wait.
            entry.finish(result)
        await entry.save()
        entry.finish(result)
