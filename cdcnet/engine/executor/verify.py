"""The checks that every job must pass before its output is committed."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cdcnet.base.arrays import Flags, first
from cdcnet.base.errors import JobError, ReplicaError
from cdcnet.engine.operations.base import Operation
from cdcnet.model.dataset import StoredFile
from cdcnet.proto.messages import Outcome


def verify(
    operation: Operation,
    outcomes: Sequence[Outcome],
    labels: Sequence[str],
    holds: Flags,
    stored: Sequence[StoredFile],
) -> None:
    _check_replicas(operation, outcomes, labels, holds, stored)
    for index, name in enumerate(("record count", "checksum", "size")):
        mapped = sum(outcome.mapped[index] for outcome in outcomes) % 2**64
        reduced = sum(outcome.reduced[index] for outcome in outcomes) % 2**64
        if mapped != reduced:
            raise JobError(
                f"verification failed: the {name} is {mapped} in the input and {reduced} in the "
                "output, so nothing was committed",
                "check the hosts' memory and disks",
            )
    keys = [key for one in outcomes for key in (one.first_key, one.last_key) if key is not None]
    in_order = all(operation.layout.compare(left, right) <= 0 for left, right in pairwise(keys))
    if not (in_order and all(outcome.ordered for outcome in outcomes)):
        raise JobError("verification failed: the output is out of order, so nothing was committed")


def _check_replicas(
    operation: Operation,
    outcomes: Sequence[Outcome],
    labels: Sequence[str],
    holds: Flags,
    stored: Sequence[StoredFile],
) -> None:
    """Whole files are compared, as segment hashes miss the IVs that no message carries."""
    agreed = np.zeros((len(holds), 2), np.uint64)
    witness = np.full(len(holds), -1)
    hashes = np.array([file.hash for file in stored], np.uint64)
    for worker, outcome in enumerate(outcomes):
        held = np.flatnonzero(holds[:, worker])
        digests = np.frombuffer(outcome.digests, "<u8").reshape(-1, 2)
        if stored and (row := first(digests[:, 0] != hashes[held])) is not None:
            raise ReplicaError(f"the replica of file {held[row]} on {labels[worker]} is corrupt")
        if (row := first((witness[held] >= 0) & (agreed[held] != digests).any(axis=1))) is not None:
            file = held[row]
            raise ReplicaError(
                f"{labels[witness[file]]} and {labels[worker]} disagree on file {file}: "
                f"{operation.mismatch_cause}"
            )
        agreed[held], witness[held] = digests, worker
