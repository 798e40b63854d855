"""What a job does with its records. Each kind of operation is one module."""

from cdcnet.operations.base import Operation, OperationSpec, ProgramPolicy
from cdcnet.operations.dealt_order import DealtOrderSpec
from cdcnet.operations.partition import PartitionSpec
from cdcnet.operations.random_order import RandomOrderSpec
from cdcnet.operations.sort import SortSpec
from cdcnet.operations.unique import UniqueSpec
from cdcnet.operations.user_job import UserJobSpec
from cdcnet.specs.job import Job, unpack

OPERATIONS: list[type[OperationSpec]] = [
    SortSpec,
    UniqueSpec,
    PartitionSpec,
    RandomOrderSpec,
    DealtOrderSpec,
    UserJobSpec,
]


def open_operation(job: Job, policy: ProgramPolicy | None = None) -> Operation:
    return unpack(job.operation, OPERATIONS, "operation").open(job.format, policy)
