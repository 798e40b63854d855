"""How a submission reaches a cluster."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from cdcnet.base.scratch import Resources
from cdcnet.client.datasets import ClusterDatasets
from cdcnet.client.job_connection import JobConnection
from cdcnet.client.live_workers import ClusterWorkers
from cdcnet.client.ordering import await_writers
from cdcnet.client.session import call_master, in_session
from cdcnet.client.worker_disks import ClusterDisks
from cdcnet.net.connect import Identity
from cdcnet.proto import messages
from cdcnet.s3.urls import is_url
from cdcnet.sinks.base import Output
from cdcnet.sources.base import Input, LiveWorkers
from cdcnet.specs.job import Job
from cdcnet.specs.report import OnProgress, Report


class ClusterRunner(NamedTuple):
    identity: Callable[[], Identity]  # It starts the cluster, so the job's checks come before it.
    may_have_detached: bool = True  # Otherwise, nothing needs the cluster before the job does.
    is_timed: bool = False

    def datasets(self) -> ClusterDatasets:
        return ClusterDatasets(self.identity)

    def worker_disks(self) -> ClusterDisks:
        return ClusterDisks(self.identity)

    def live_workers(self, resources: Resources) -> LiveWorkers:
        return resources.keep(ClusterWorkers(self.identity()))

    def await_writers(self, paths: Sequence[str]) -> None:
        if self.may_have_detached:
            resolved = [one.rstrip("/") if is_url(one) else os.path.realpath(one) for one in paths]
            in_session(self.identity(), lambda session: await_writers(session, resolved))

    def require_shared(self, folder: Path) -> None:
        call_master(self.identity(), messages.CheckOutput(str(folder)), messages.Done)

    def run(
        self,
        job: Job,
        job_input: Input,
        output: Output,
        resources: Resources,
        on_progress: OnProgress | None,
    ) -> Report:
        connection = JobConnection(
            job_input, output, resources, on_progress, is_timed=self.is_timed
        )
        return connection.run_blocking(
            self.identity(), messages.Submit(job), messages.Finished
        ).report

    def detach(
        self, job: Job, job_input: Input, resources: Resources, on_progress: OnProgress | None
    ) -> str:
        connection = JobConnection(job_input, None, resources, on_progress, detaches=True)
        connection.run_blocking(self.identity(), messages.Submit(job), messages.Message)
        return connection.job
