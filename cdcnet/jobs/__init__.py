"""The map/reduce interface. Sorting is one job; a user's program is the other kind."""

from cdcnet.jobs.base import Job, Permit
from cdcnet.jobs.sort import Sort
from cdcnet.jobs.user import UserJob
from cdcnet.specs.records import JobSpec


def open_job(spec: JobSpec, permit: Permit | None = None) -> Job:
    return job_class(spec.program)(spec, permit or Permit())


def job_class(program: str | None) -> type[Job]:
    return Sort if program is None else UserJob
