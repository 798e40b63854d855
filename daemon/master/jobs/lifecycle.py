"""A job from its acceptance to its end, whichever master it began under."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial

import msgspec
import trio

from cdcnet.base.errors import BadRecordError, InputError, JobError, first_error
from cdcnet.base.limits import CLIENT_RETURN_TIMEOUTS, MAX_JOB_RESTARTS
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.jobs.tasks import Task, Tasks
from cdcnet.daemon.master.membership.registry import REJOIN_S, WorkerRegistry
from cdcnet.daemon.master.queue.entry import QueueEntry
from cdcnet.daemon.master.queue.open_jobs import JobQueue
from cdcnet.daemon.master.queue.scheduler import Scheduler
from cdcnet.daemon.master.queue.traffic import TrafficMeter
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.daemon.master.running.committing import SITES, Committing
from cdcnet.daemon.node import Node
from cdcnet.io.sources.base import Source
from cdcnet.model import requests
from cdcnet.model.fields import job_of
from cdcnet.model.report import JobState
from cdcnet.net.link import outcome_of

_RESUMED = "the master was restarted, and resumed the job"
_HAD_COMMITTED = "the master was restarted as the job committed, so its last bytes are not counted"

log = logging.getLogger("cdcnet")


def _located(error: BadRecordError, source: Source) -> InputError:
    """A detached job has no client to find the line, or to try again on a copy of a dataset."""
    remedy = "without --detach, the whole dataset is examined" if source.dataset_versions else ""
    return InputError(error.cause, "; ".join(filter(None, [error.remedy, remedy]))).at(
        source.describe(error.offset)
    )


def _with_note(result: requests.Result, note: str) -> requests.Result:
    if isinstance(result, requests.Finished):
        notes = [*result.report.notes, note]
        return requests.Finished(msgspec.structs.replace(result.report, notes=notes))
    if isinstance(result, requests.DatasetStored):
        return msgspec.structs.replace(result, notes=[*result.notes, note])
    return result


class Lifecycle:
    def __init__(
        self, node: Node, queue: JobQueue, registry: WorkerRegistry, catalog: Catalog, tasks: Tasks
    ) -> None:
        self._node = node
        self._queue = queue
        self._registry = registry
        self._catalog = catalog
        self._tasks = tasks
        self._scheduler = Scheduler(lambda: registry.least_memory_bytes)
        self._returned_by = trio.current_time() + CLIENT_RETURN_TIMEOUTS * registry.timeout_s

    async def run(
        self, entry: QueueEntry, task: Task | None = None, detaches_at_once: bool = False
    ) -> None:
        """A job that is resumed has no `task` yet. If this is cancelled, the job stays open."""
        state: JobState = "cancelled"
        result: requests.Result = requests.Failure.of(JobError(f"job {entry.id} was cancelled"))
        label = self._node.config.label
        work = partial(self._start, entry, task, detaches_at_once) if task else None
        with entry.scope:
            result = await outcome_of(
                work or partial(self._resume, entry), label, f"job {entry.id}"
            )
            state = "failed" if isinstance(result, requests.Failure) else "done"
        # A failure that the master's own stopping has caused must not end the job.
        await trio.lowlevel.checkpoint_if_cancelled()
        if isinstance(result, requests.Failure) and state == "failed":
            log.error("job %s: %s", entry.id, result.error())
        entry.accepted.set()
        await outcome_of(partial(self._clean_up, entry, state), label, "a clean-up")
        await self._queue.end(entry, state, result)

    async def _start(
        self, entry: QueueEntry, task: Task, detaches_at_once: bool
    ) -> requests.Result:
        entry.change(replaceable=(self._committing(entry).state(),))
        if detaches_at_once:
            await entry.detach()
        else:
            await entry.save()  # With a full disk, an attached job still runs, as `rm` must.
        entry.accepted.set()
        await self._await_earlier_writers(entry)
        return await self._work(entry, task)

    async def _resume(self, entry: QueueEntry) -> requests.Result:
        record = entry.record
        log.info("job %s: resuming %s", entry.id, record.description)
        if record.is_cancelled:
            entry.scope.cancel()
        entry.is_committing = record.commit is not None
        await self._registry.await_workers(self._returned_by - trio.current_time())
        await self._registry.admission.require_master()
        if record.commit:
            if entry.sink.site == "client":
                await self._await_client(entry)
            if await self._committing(entry).resume():
                return _with_note(record.commit.result, _HAD_COMMITTED)
        entry.is_committing = False
        if record.restarts > MAX_JOB_RESTARTS:
            raise JobError(
                f"the master was restarted more than {MAX_JOB_RESTARTS} times in this job",
                "find out why in its log, and submit the job again",
            )
        await entry.require_saved(commit=None)
        if not (entry.is_detached or await self._await_client(entry)):
            entry.scope.cancel()
            await trio.lowlevel.checkpoint()
        await self._await_earlier_writers(entry)
        task = await self._tasks.of(entry.order.request)
        return _with_note(await self._work(entry, task), _RESUMED)

    def _committing(self, entry: QueueEntry) -> Committing:
        return SITES[entry.sink.site](entry, self._registry, self._catalog)

    async def _await_client(self, entry: QueueEntry) -> bool:
        """Returns whether it has come back."""
        if not entry.owner:
            with trio.move_on_at(self._returned_by):
                await entry.await_owner()
        return bool(entry.owner and not entry.owner.closed.is_set())

    async def _await_earlier_writers(self, entry: QueueEntry) -> None:
        for writer in self._queue.writers(entry.record.target):
            if writer.record.number < entry.record.number:
                entry.advance("queued", 0.0)
                await writer.await_end()

    async def _work(self, entry: QueueEntry, task: Task) -> requests.Result:
        (committing := self._committing(entry)).check()
        demand = replace(task.demand, is_exclusive=task.demand.is_exclusive or entry.order.is_timed)
        counters, on_wait = self._node.traffic, partial(entry.advance, "queued", 0.0)
        async with self._scheduler.reserve(entry.record.number, demand, on_wait) as reservation:
            entry.state, entry.stage = "running", ""
            await self._registry.await_workers(REJOIN_S)
            counters.open(entry.id)
            traffic = TrafficMeter(entry.id, counters.read, "input" if task.is_put else "shuffle")
            workers = JobWorkers(entry.id, self._registry, traffic, reservation)
            try:
                async with workers.leased(task.is_put):
                    with first_error():
                        return await task.work(entry, workers, committing)
            except BadRecordError as error:
                if entry.is_detached and task.source:
                    raise _located(error, task.source) from None
                raise
            finally:
                counters.close(entry.id)

    async def _clean_up(self, entry: QueueEntry, state: JobState) -> None:
        catalog, upload = self._catalog, entry.kept_upload
        sealed = [folder for folder in catalog.uncommitted if job_of(folder) == entry.id]
        catalog.give_up(sealed if state == "done" else [upload.folder] if upload else [])
        entry.is_over = True
        await self._registry.await_workers(0)
        with suppress(InputError):  # A sink that is no longer installed has failed its job.
            await self._committing(entry).end()
        await catalog.release(entry.id)
        if sealed:
            await catalog.reconcile()
