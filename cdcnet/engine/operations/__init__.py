"""What a job does with its records. Each kind of operation is one module."""

from cdcnet.engine.operations.base import Operation, OperationSpec, ProgramPolicy
from cdcnet.engine.operations.partition import PartitionSpec
from cdcnet.engine.operations.random_order import RandomOrderSpec
from cdcnet.engine.operations.sort import SortSpec
from cdcnet.engine.operations.unique import UniqueSpec
from cdcnet.engine.operations.user_job import UserJobSpec
from cdcnet.model.job import Job, unpack

OPERATIONS: list[type[OperationSpec]] = [
    SortSpec,
    UniqueSpec,
    PartitionSpec,
    RandomOrderSpec,
    UserJobSpec,
]


def open_operation(job: Job, policy: ProgramPolicy | None = None) -> Operation:
    records = job.format
    if job.partitioner and job.partitioner.rule == "hash":
        records = records.with_keys(parts=job.partitioner.parts)
    return unpack(job.operation, OPERATIONS, "operation").open(records, policy)
