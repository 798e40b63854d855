"""What a dataset has in common with its copies in a DataLoader's workers."""

import time

import torch

from cdcnet.base.errors import JobError
from cdcnet.base.limits import MAX_LOADER_WORKERS

_EPOCH, _IS_NEWLY_SET, _LOADS, _MEETINGS = range(4)
_COMMON, _USED_LOADS, _MEETINGS_JOINED, _BATCHES = range(4)  # All but the first go by worker.
_MEETING_S = 120.0
_POLL_S = 0.005


class SharedState:
    """A tensor in shared memory reaches the workers under fork and under spawn."""

    def __init__(self) -> None:
        self._table = torch.zeros((4, MAX_LOADER_WORKERS), dtype=torch.int64).share_memory_()

    @property
    def epoch(self) -> int:
        return int(self._table[_COMMON, _EPOCH])

    def set_epoch(self, epoch: int, by_user: bool) -> None:
        self._table[_COMMON, _EPOCH] = epoch
        self._table[_COMMON, _IS_NEWLY_SET] = by_user

    def note_reading(self) -> None:
        self._table[_COMMON, _IS_NEWLY_SET] = False

    def is_set_beyond(self, epoch: int) -> bool:
        """Whether the user has asked for a later epoch, of which nothing has been read yet."""
        return bool(self._table[_COMMON, _IS_NEWLY_SET]) and self.epoch > epoch

    @property
    def loads(self) -> int:
        """How often a state has been loaded in the main process."""
        return int(self._table[_COMMON, _LOADS])

    def count_load(self) -> None:
        self._table[_COMMON, _LOADS] += 1

    def use_load(self, worker: int) -> bool:
        """Returns whether that last state is still to be used. Only one pass resumes from it."""
        is_unused = int(self._table[_USED_LOADS, worker]) != self.loads
        self._table[_USED_LOADS, worker] = self.loads
        return is_unused

    def most_batches(self, worker: int, workers: int, batches: int) -> int:
        """All of a loader's workers restore at once, and each knows only its own last batch."""
        meeting = int(self._table[_COMMON, _MEETINGS]) + 1
        self._table[_BATCHES, worker] = batches
        self._table[_MEETINGS_JOINED, worker] = meeting
        deadline = time.monotonic() + _MEETING_S
        while (self._table[_MEETINGS_JOINED, :workers] < meeting).any():
            if time.monotonic() > deadline:
                raise JobError(
                    "only some of the DataLoader's workers were given a state",
                    "resume with torchdata's StatefulDataLoader",
                )
            time.sleep(_POLL_S)
        self._table[_COMMON, _MEETINGS] = meeting
        return int(self._table[_BATCHES, :workers].max())
