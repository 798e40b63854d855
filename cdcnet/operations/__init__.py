"""The map/reduce interface, and its jobs: a sort, a random shuffle, or a user's program."""

from cdcnet.operations.base import Operation, ProgramPolicy
from cdcnet.operations.random_order import RandomOrder
from cdcnet.operations.sort import Sort
from cdcnet.operations.user_job import UserJob
from cdcnet.specs.records import JobSpec


def open_job(spec: JobSpec, policy: ProgramPolicy | None = None) -> Operation:
    return job_class(spec.program, spec.seed)(spec, policy or ProgramPolicy())


def job_class(program: str | None, seed: int | None = None) -> type[Operation]:
    if program is not None:
        return UserJob
    return Sort if seed is None else RandomOrder
