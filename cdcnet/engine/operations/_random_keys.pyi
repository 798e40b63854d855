import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Ints

def next_in_range(
    state: int, increment: int, positions: Ints, counts: Ints, least: int, greatest: int
) -> NDArray[np.uint64]: ...
def count_bins(state: int, increment: int, records: int, bits: int) -> NDArray[np.uint32]: ...
def records_in_bins(
    state: int, increment: int, records: int, bits: int, first: int, counts: Ints
) -> Ints: ...
