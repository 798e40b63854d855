"""Which positions of an epoch's order each rank gets, and in which batches."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cdcnet.base.arrays import Ints, starts_of
from cdcnet.base.errors import InputError
from cdcnet.base.text import counted


@dataclass(frozen=True)
class EpochLayout:
    """Rank i has the i-th part of the positions, or `by_step`, step t has the t-th run of them.

    Either way, a rank's batches have the same sizes. Raises InputError if the ranks cannot have
    equally many.
    """

    records: int
    world_size: int
    batch_size: int
    drop_last: bool
    by_step: bool
    # A resumed epoch has only these ranges of the order left. None means all of it.
    remaining: tuple[tuple[int, int], ...] | None = None

    def __post_init__(self) -> None:
        total, ranks = self._total, self.world_size
        if total // ranks >= self.batches:
            return
        records = counted(total, "record") + ("" if self.remaining is None else " left")
        if total < ranks:
            raise InputError(
                f"the epoch has {records} for {ranks} ranks, so some would get no batch",
                "use fewer ranks, or drop_last=True for an epoch with no batches",
            )
        raise InputError(
            f"with a batch_size of 1, the epoch's {records} cannot give {ranks} ranks the same "
            "number of batches",
            "use drop_last=True, or a batch_size of 2 or more",
        )

    @cached_property
    def _ranges(self) -> Ints:
        whole = [(0, self.records)] if self.remaining is None else self.remaining
        return np.array([one for one in whole if one[0] < one[1]], np.int64).reshape(-1, 2)

    @cached_property
    def _starts(self) -> Ints:
        return starts_of(self._ranges[:, 1] - self._ranges[:, 0])

    @property
    def _total(self) -> int:
        return int(self._starts[-1])

    @property
    def batches(self) -> int:
        in_a_step = self.world_size * self.batch_size
        return self._total // in_a_step if self.drop_last else -(-self._total // in_a_step)

    def _taken(self, ranks: Any, steps: Any) -> Ints:
        """How many records so many of the first ranks have had before these steps.

        A rank that is one record short leaves one of its last full batch, for another batch.
        """
        size, parts = min(self.batch_size, self._total), -(-self._total * ranks // self.world_size)
        return np.asarray(np.minimum(ranks * steps * size, parts - ranks * (self.batches - steps)))

    def sizes(self, ranks: Any, steps: Any) -> Ints:
        """Those of these ranks' batches in these steps."""
        return self._own(ranks, steps + 1) - self._own(ranks, steps)

    def _own(self, ranks: Any, steps: Any) -> Ints:
        return self._taken(ranks + 1, steps) - self._taken(ranks, steps)

    def runs(self, rank: int | None, steps: Ints) -> tuple[Ints, Ints]:
        """The starts and stops of a rank's positions in rising steps, or of all the ranks'."""
        if rank is None:
            return self._in_order(*(self._taken(self.world_size, at) for at in (steps, steps + 1)))
        if self.by_step:
            others = self._taken(rank, steps + 1) - self._taken(rank, steps)
            starts = self._taken(self.world_size, steps) + others
        else:
            starts = -(-self._total * rank // self.world_size) + self._own(rank, steps)
        return self._in_order(starts, starts + self.sizes(rank, steps))

    def remaining_after(self, steps: int) -> tuple[tuple[int, int], ...]:
        if steps >= self.batches:
            return ()
        ends = -(-self._total * np.arange(self.world_size + 1) // self.world_size)
        starts, stops = ends[:-1] + self._own(np.arange(self.world_size), steps), ends[1:]
        if self.by_step:
            starts, stops = self._taken(self.world_size, steps)[None], ends[-1:]
        return tuple(zip(*(one.tolist() for one in self._in_order(starts, stops)), strict=True))

    def _in_order(self, starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
        """From rising runs of what is left to runs of the whole order."""
        joints = self._starts[1:-1]
        inner = joints[starts.searchsorted(joints) > stops.searchsorted(joints, "right")]
        starts, stops = (np.sort(np.concatenate([ends, inner])) for ends in (starts, stops))
        index = self._starts.searchsorted(starts, "right") - 1
        shifts = self._ranges[index, 0] - self._starts[index]
        return starts + shifts, stops + shifts
