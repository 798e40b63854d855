"""The map/reduce interface. Sorting is one job; a user's program is the other kind."""

from collections.abc import Sequence
from pathlib import Path

from cdcnet.jobs.base import Job
from cdcnet.jobs.sort import Sort
from cdcnet.jobs.user import UserJob
from cdcnet.specs.records import JobSpec


def open_job(spec: JobSpec, folders: Sequence[Path] = ()) -> Job:
    """`folders` are where the operator allows programs to be loaded from."""
    return job_class(spec.program)(spec, folders)


def job_class(program: str | None) -> type[Job]:
    return Sort if program is None else UserJob
