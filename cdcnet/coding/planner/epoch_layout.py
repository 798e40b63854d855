"""Which positions of an epoch's permutation each rank gets, and in which batches."""

from cdcnet.base.errors import InputError
from cdcnet.base.ranges import JoinedRanges
from cdcnet.base.text import counted
from cdcnet.model.reading import EpochTerms


def _divided_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


class EpochLayout:
    def __init__(self, records: int, terms: EpochTerms) -> None:
        """Raises InputError if the ranks cannot have the same number of batches."""
        self.terms = terms
        ranges = [(0, records)] if terms.remaining is None else terms.remaining
        self._positions = JoinedRanges(range(*ends) for ends in ranges)
        total, ranks = len(self._positions), terms.world_size
        fewest, most = total // ranks, _divided_up(total, ranks)
        self.batches = (
            fewest // terms.batch_size if terms.drop_last else _divided_up(most, terms.batch_size)
        )
        if fewest < self.batches:
            raise self._uneven(total)
        if terms.start > self.batches:
            batches = counted(self.batches, "batch", "batches")
            raise InputError(
                f"start is {terms.start}, and the epoch has {batches} for each rank",
                "it counts batches, and not records",
            )

    def _uneven(self, total: int) -> InputError:
        ranks = self.terms.world_size
        records = counted(total, "record") + ("" if self.terms.remaining is None else " left")
        if total < ranks:
            return InputError(
                f"the epoch has {records} for {ranks} ranks, so some would get no batch",
                "use fewer ranks, or drop_last=True for an epoch with no batches",
            )
        return InputError(
            f"with a batch_size of 1, the epoch's {records} cannot give {ranks} ranks the same "
            "number of batches",
            "use drop_last=True, or a batch_size of 2 or more",
        )

    def part(self, rank: int) -> list[range]:
        """It includes the records that `drop_last` and `start` leave out."""
        return self._positions.cut(*self._ends(rank))

    def records_before(self, rank: int, batch: int) -> int:
        """Where a batch starts in the rank's part. `batches` gives the end of the last."""
        start, stop = self._ends(rank)
        # A rank that is one record short leaves one of its last full batch, for another batch.
        return min(batch * self.terms.batch_size, stop - start - (self.batches - batch))

    def remaining_after(self, batches: int) -> tuple[tuple[int, int], ...]:
        """What is left once every rank has had so many batches."""
        left = []
        for rank in range(self.terms.world_size) if batches < self.batches else ():
            start, stop = self._ends(rank)
            left += self._positions.cut(start + self.records_before(rank, batches), stop)
        return tuple((one.start, one.stop) for one in left)

    def _ends(self, rank: int) -> tuple[int, int]:
        total, ranks = len(self._positions), self.terms.world_size
        return _divided_up(total * rank, ranks), _divided_up(total * (rank + 1), ranks)
