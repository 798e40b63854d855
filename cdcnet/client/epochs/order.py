"""Some positions of a seed's order, which is that of `shuffle`, with no memory for all of it.

One walk of the seed's stream counts the keys in bins. Each further one sorts a few of the bins.
"""

import numpy as np

from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Ints, ranges, starts_of
from cdcnet.engine.operations._random_keys import count_bins, records_in_bins

_KEYS_IN_A_BIN = 8
_MOST_BIN_BITS = 20
_SORTED_KEYS = 750_000  # One walk keeps so many, of 16 bytes each.


class Order:
    def __init__(self, records: int, seed: int | None) -> None:
        """With no seed, the records stay as they are."""
        self._bits = min(max((records // _KEYS_IN_A_BIN).bit_length(), 1), _MOST_BIN_BITS)
        self._walk, self._records = None, records
        if seed is not None:
            stream = np.random.PCG64(seed).state["state"]
            self._walk = stream["state"], stream["inc"], records, self._bits
            self._bin_starts = starts_of(count_bins(*self._walk).astype(np.int64))

    def runs_at_once(self, run_records: int) -> int:
        """So many runs of this length fit the memory of one call, with the bins at their ends."""
        return max(_SORTED_KEYS // (run_records + (2 * self._records >> self._bits) + 8), 1)

    def records_at(self, starts: Ints, stops: Ints) -> Ints:
        """Those of these rising runs of positions, end to end."""
        if not self._walk:
            return ranges(starts, stops - starts)
        firsts = self._bin_starts.searchsorted(starts, "right") - 1
        ends, low = self._bin_starts.searchsorted(stops), int(firsts[0])
        bin_starts = self._bin_starts[low : ends[-1] + 1]
        opened, closed = (np.bincount(at - low, minlength=len(bin_starts)) for at in (firsts, ends))
        counts = np.diff(bin_starts) * ((opened - closed).cumsum()[:-1] > 0)
        offsets = starts_of(counts)[firsts - low] + starts - bin_starts[firsts - low]
        found = records_in_bins(*self._walk, low, counts)
        return gather(Spans([found.view(np.uint8)], 8 * offsets, 8 * (stops - starts))).view(
            np.int64
        )
