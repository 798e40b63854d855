"""The memory that very long records take, beyond the rounds that a Budget plans for.

A round takes whole records, so each file may add a long one to it, whatever its planned size. A
sample finds few of them, so they may all go to one worker.
"""

from dataclasses import dataclass, replace
from math import ceil

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import InputError
from cdcnet.base.units import show_size
from cdcnet.coding.planner.budget import Budget
from cdcnet.coding.schemes.model import Design
from cdcnet.model.records import LongRecords

_COPIES_AT_A_HOLDER = 4  # as input, as an IV, in a message and in a bundle
_COPIES_AT_A_RECEIVER = 2  # as it arrived, and decoded
_COPIES_TO_COMPRESS = 2  # on each thread: without its key, and in a frame or with its key again
_MERGE_SLACK = 2  # a buffer doubles until a record fits
_ADVICE_STEP_BYTES = 16_000_000


@dataclass(frozen=True)
class LongRecordMemory:
    design: Design
    sizes: Ints  # These are the sizes of the mapped files.
    records: LongRecords
    expansion: int  # A record grows by this much when it gets its key.
    compressed: bool = False

    def window(self, budget: Budget, wanted: int) -> int:
        """How many of the `wanted` rounds may be in flight. Refuses a job that cannot fit."""
        for window in range(wanted, 0, -1):
            if self._fits(budget, window):
                return window
        needed = _ADVICE_STEP_BYTES
        while not self._fits(replace(budget, memory_bytes=needed), 1):
            needed += _ADVICE_STEP_BYTES * ceil(needed / _ADVICE_STEP_BYTES / 20)
        raise InputError(
            f"the input has records of up to {show_size(self.records.longest_bytes)}, which need "
            f"--memory {needed // 10**6}MB on each worker, where one has "
            f"{show_size(budget.memory_bytes)}",
            "raise it, or use a design with fewer files",
        )

    def _fits(self, budget: Budget, window: int) -> bool:
        longest = self.records.longest_bytes * self.expansion
        total = self.records.total_bytes * self.expansion
        if not total:
            return True
        holds = self.design.holds
        held_files, held_bytes = int(holds.sum(axis=0).max()), int((self.sizes @ holds).max())
        sent = min(total, held_bytes, longest * held_files * window)
        received = min(total, longest * self.design.files * window)
        shuffling = _COPIES_AT_A_HOLDER * sent + _COPIES_AT_A_RECEIVER * received
        if self.compressed:
            shuffling += _COPIES_TO_COMPRESS * min(total, longest * budget.threads)

        share = int(self.design.shares.max()) / int(self.design.shares.sum())
        run_bytes = max(budget.workspace_bytes // budget.threads, longest)
        runs = ceil((share * int(self.sizes.sum()) + total) / run_bytes)
        merging = _MERGE_SLACK * (min(total, longest * runs) + min(total, longest * budget.threads))
        return max(shuffling, merging) <= budget.memory_bytes // 2
