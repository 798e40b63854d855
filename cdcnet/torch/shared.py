"""What a rank has in common with the copies of its dataset in a DataLoader's workers.

It is a sparse file in memory, with a table at each rank's process id. So ranks that were given one
dataset share nothing, and a worker finds its rank's table under fork and under spawn.
"""

import fcntl
import mmap
import os
import tempfile
import time
import weakref
from multiprocessing import context, reduction
from typing import Any

import numpy as np

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import JobError
from cdcnet.base.limits import MAX_LOADER_WORKERS
from cdcnet.client.epochs.ranks import owner_pid

_IS_BEGUN, _SET_EPOCH, _IS_SET, _IS_NEW, _LOADS, _MEETINGS = range(6)
# All but the first of these go by worker.
_COMMON, _NEXT_EPOCHS, _USED_LOADS, _MEETINGS_JOINED, _BATCHES = _ROWS = range(5)
_TABLE_BYTES = 1 << 16  # This is a whole number of pages on every processor.
_MOST_PIDS = 1 << 22
_MEETING_S = 120.0
_POLL_S = 0.005


def _memory_file() -> int:
    """Not every build of Python has `memfd_create`."""
    with tempfile.TemporaryFile(dir="/dev/shm") as file:
        file.truncate(_MOST_PIDS * _TABLE_BYTES)
        return os.dup(file.fileno())


class SharedState:
    def __init__(self, first: Ints | None = None, shared: Any = None) -> None:
        """Each rank's table starts as `first`."""
        self._descriptor = shared.detach() if shared else _memory_file()
        weakref.finalize(self, os.close, self._descriptor)
        self._last = (
            np.zeros((len(_ROWS), MAX_LOADER_WORKERS), np.int64) if first is None else first
        )
        self._pid = 0

    def __reduce__(self) -> tuple[object, ...]:
        is_spawning = context.get_spawning_popen() is not None
        shared = reduction.DupFd(self._descriptor) if is_spawning else None
        return SharedState, (self._table.copy(), shared)

    @property
    def _table(self) -> Ints:
        if self._pid != (pid := owner_pid()):
            mapped = mmap.mmap(self._descriptor, _TABLE_BYTES, offset=pid * _TABLE_BYTES)
            table = np.frombuffer(mapped, np.int64, self._last.size).reshape(self._last.shape)
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX)  # A loader's workers start all at once.
            if not table[_COMMON, _IS_BEGUN]:
                table[:] = self._last
                table[_COMMON, _IS_BEGUN] = True
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN)
            self._pid, self._last = pid, table
        return self._last

    @property
    def is_set(self) -> bool:
        """Whether `set_epoch` has been used, so that passes no longer count."""
        return bool(self._table[_COMMON, _IS_SET])

    def epoch(self, worker: int = 0) -> int:
        """That of the worker's next pass."""
        table = self._table
        return int(table[_COMMON, _SET_EPOCH] if self.is_set else table[_NEXT_EPOCHS, worker])

    def go_to(
        self, epoch: int, is_new: bool, is_set: bool = False, places: slice = slice(None)
    ) -> None:
        """It `is_new` if that was asked for, and a state of an earlier one is to give way to it.

        A worker writes only its own `places`, as the others may have counted their pass by now.
        """
        self._table[_NEXT_EPOCHS, places] = self._table[_COMMON, _SET_EPOCH] = epoch
        self._table[_COMMON, _IS_NEW] = is_new
        self._table[_COMMON, _IS_SET] |= is_set

    def count_pass(self, worker: int, workers: int, epoch: int) -> None:
        """Together, the workers write every place, so the next pass may have any number of them."""
        self._table[_NEXT_EPOCHS, worker::workers] = epoch + 1

    def note_reading(self) -> None:
        self._table[_COMMON, _IS_NEW] = False

    def is_set_beyond(self, epoch: int) -> bool:
        """Whether a later epoch has been asked for, of which nothing has been read yet."""
        return bool(self._table[_COMMON, _IS_NEW] and self._table[_COMMON, _SET_EPOCH] > epoch)

    @property
    def loads(self) -> int:
        """How often a state has been loaded in the main process."""
        return int(self._table[_COMMON, _LOADS])

    def count_load(self) -> None:
        self._table[_COMMON, _LOADS] += 1

    def use_load(self, worker: int, workers: int) -> bool:
        """Returns whether that last state is still to be used. Only one pass resumes from it."""
        is_unused = int(self._table[_USED_LOADS, worker]) != self.loads
        self._table[_USED_LOADS, worker::workers] = self.loads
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
