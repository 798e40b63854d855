"""A job in the queue, and the records by which a later master would resume it."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import msgspec
import trio

from cdcnet.base.errors import ClusterError
from cdcnet.base.limits import MAX_ENDED_JOBS
from cdcnet.daemon.master.queue.news import JobNews
from cdcnet.daemon.node import Node
from cdcnet.io.sinks import unpack_sink
from cdcnet.io.sinks.base import Sink
from cdcnet.io.sinks.dataset import DatasetSink
from cdcnet.io.sinks.discard import DiscardSink
from cdcnet.model import requests
from cdcnet.model.dataset import Contents, Version
from cdcnet.model.fields import job_of
from cdcnet.model.report import JobState, JobStatus
from cdcnet.proto.stored.job_records import Commit, JobRecord


class JobHistory:
    def __init__(self, node: Node) -> None:
        self._job_store = node.store.job_store
        self._store_service = node.store_service
        records = self._job_store.load()
        self.unfinished = [record for record in records if not record.result]
        self.ended = {record.job: record for record in records if record.result}
        self._writers = {record.job: record for record in records if record.made}
        self._last_number = records[-1].number if records else 0

    def next_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def note(self, record: JobRecord) -> None:
        """It reaches the disk with the next `save`."""
        self._job_store.note(record.job, record)
        if record.made:
            self._writers[record.job] = record
        if record.result:
            self.ended[record.job] = record
        while len(self.ended) > MAX_ENDED_JOBS:
            oldest = self.ended.pop(next(iter(self.ended))).job
            self._writers.pop(oldest, None)
            self._job_store.note(oldest, None)

    async def save(self, job: str) -> bool:
        """Returns whether that job's record is on the disk."""
        return await self._store_service.save_job(job)

    def made_before(self, record: JobRecord) -> list[str | None]:
        """The states in which the jobs before it may have left its target."""
        states: list[str | None] = []
        for earlier in sorted(self._writers.values(), key=lambda one: -one.number):
            if earlier.target == record.target and earlier.number < record.number:
                states += earlier.made
                if earlier.state == "done":
                    break
        return states


_FOLDERS_FOR_A_MASTER = 1000  # A resumed job must not use the name of an earlier folder.


def sink_of(request: requests.Request) -> Sink:
    """A put or an rm writes a dataset as a job would, and a probe writes nothing."""
    match request:
        case requests.Submit():
            return unpack_sink(request.job.sink)
        case requests.Export():
            return unpack_sink(request.sink)
        case requests.Put():
            return DatasetSink(request.name, replaces=request.replaces)
        case requests.Probe() | requests.ChooseDesign():
            return DiscardSink()
    return DatasetSink(request.name)


class QueueEntry(JobNews):
    def __init__(self, record: JobRecord, history: JobHistory) -> None:
        super().__init__(record.job, record.is_detached)
        assert record.order
        self.record = record
        self.order = record.order
        self._history = history
        self.scope = trio.CancelScope()
        self.state: JobState = "queued"
        waited_s = max(time.time() - record.submitted_at, 0) if record.restarts else 0
        self.submitted_at = trio.current_time() - waited_s
        self.accepted = trio.Event()
        self.is_committing = False
        self.is_over = False  # It can commit nothing more, though it has not ended yet.
        # It gives the result that a later master reports, if the job commits these contents.
        self.result_of_commit: Callable[[Contents | None], requests.Result] | None = None
        self._folders = record.restarts * _FOLDERS_FOR_A_MASTER

    @cached_property
    def sink(self) -> Sink:
        return sink_of(self.order.request)

    def replaceable(self) -> list[str | None]:
        """What was there when the job came, and what it or the jobs before it have made."""
        record = self.record
        if self.sink.replaces:
            return [self.sink.replaces, *record.made]
        return [*record.replaceable, *self._history.made_before(record), *record.made]

    @property
    def is_detaching(self) -> bool:
        return self.order.detaches and not self.is_detached

    @property
    def kept_upload(self) -> Contents | None:
        return next((one for one in self.record.inputs if job_of(one.folder) == self.id), None)

    @property
    def seconds(self) -> float:
        return trio.current_time() - self.submitted_at

    def status(self) -> JobStatus:
        stage = self.stage if self.state == "running" else ""
        description = self.record.description
        return JobStatus(
            self.id, description, self.state, stage, self.seconds, "", self.is_detached
        )

    def new_folder(self) -> str:
        self._folders += 1
        return f"{self.id}-{self._folders}"

    def change(self, **changes: Any) -> None:
        """The record reaches the disk with the next `save` of any job."""
        self.record = msgspec.structs.replace(self.record, **changes)
        self._history.note(self.record)

    async def save(self, **changes: Any) -> bool:
        self.change(**changes)
        return await self._history.save(self.id)

    async def require_saved(self, **changes: Any) -> None:
        if not await self.save(**changes):
            raise ClusterError(
                "the master cannot record the job in its data folder",
                "see `cdcctl status` and its log, free some space there, and submit the job again",
            )

    async def detach(self, upload: Contents | None = None) -> None:
        """Let the client go. The workers have sealed the `upload`, if there was one."""
        await self.require_saved(
            is_detached=True, inputs=(upload,) if upload else self.record.inputs
        )
        self.release_owner()

    async def before_commit(self, version: Version, contents: Contents | None) -> None:
        """The catalog calls it just before the job's change to a dataset is saved."""
        self.change(made=(*self.record.made, contents.folder if contents else None))
        if self.result_of_commit:
            await self.begin_commit(Commit(self.result_of_commit(contents), version))
        else:
            await self.save()

    async def begin_commit(self, commit: Commit) -> None:
        """From here on, the job cannot be cancelled."""
        await trio.lowlevel.checkpoint_if_cancelled()
        self.is_committing = True
        await self.save(commit=commit)
