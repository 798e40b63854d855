"""The map/reduce interface, and its jobs: a sort, a random shuffle, or a user's program."""

from cdcnet.jobs.base import Job, Permit
from cdcnet.jobs.shuffle import Shuffle
from cdcnet.jobs.sort import Sort
from cdcnet.jobs.user import UserJob
from cdcnet.specs.records import JobSpec


def open_job(spec: JobSpec, permit: Permit | None = None) -> Job:
    return job_class(spec.program, spec.seed)(spec, permit or Permit())


def job_class(program: str | None, seed: int | None = None) -> type[Job]:
    if program is not None:
        return UserJob
    return Sort if seed is None else Shuffle
