"""A job that runs without its client, and its report for whoever waits for it."""

from collections.abc import Callable
from typing import Generic, TypeVar, cast

import trio

from cdcnet.base.errors import InputError
from cdcnet.base.text import warn
from cdcnet.client.job_connection import show_progress
from cdcnet.client.reports import check_progress, completed, put_report
from cdcnet.client.session import call_master, in_session
from cdcnet.model import requests
from cdcnet.model.fields import is_job_id
from cdcnet.model.report import OnProgress, PutReport, Report, waited_for
from cdcnet.net.connect import Identity
from cdcnet.net.link import Link
from cdcnet.proto import messages

Outcome = TypeVar("Outcome", covariant=True)


def await_end(identity: Identity, job: object, on_progress: OnProgress | None) -> messages.Ended:
    check_progress(on_progress)
    if not (isinstance(job, str) and is_job_id(job)):
        raise InputError(f"{job!r:.60} is no job's id", "`cdcctl jobs --all` lists them")

    async def watch(link: Link) -> messages.Ended:
        async with trio.open_nursery() as nursery:
            if on_progress:
                nursery.start_soon(show_progress, link, job, on_progress)
            ended = await link.master.await_result(job)
            nursery.cancel_scope.cancel()
        return ended

    return in_session(identity, lambda session: session.through_restarts(watch))


def report_of(ended: messages.Ended) -> Report | PutReport | None:
    """Raises the job's error. Its time counts from its submission. An `rm` has no report."""
    result, findings = ended.result, ended.findings
    if isinstance(result, requests.Failure):
        raise result.error()
    if isinstance(result, requests.Finished):
        return waited_for(completed(result.report, findings), ended.seconds)
    if isinstance(result, requests.DatasetStored):
        warn([*findings.notes, *result.notes])
        return waited_for(put_report(result, findings, ended.seconds), ended.seconds)
    return None


class JobHandle(Generic[Outcome]):
    """A detached job. It goes on whatever happens to this handle, or to this process."""

    def __init__(self, identity: Callable[[], Identity], job: str) -> None:
        self._identity = identity
        self.id = job

    def __repr__(self) -> str:
        return f"<JobHandle: {self.id}>"

    def wait(self, *, progress: OnProgress | None = None) -> Outcome:
        """Return the job's report once it has ended, or raise its error."""
        return cast(Outcome, report_of(await_end(self._identity(), self.id, progress)))

    def cancel(self) -> None:
        call_master(self._identity(), lambda master: master.cancel(self.id))
