import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Ints

def next_in_range(
    state: int,
    increment: int,
    positions: Ints,
    counts: Ints,
    least: int,
    greatest: int,
    starts: NDArray[np.uint64] | None = None,
    shifts: NDArray[np.uint64] | None = None,
) -> NDArray[np.uint64]: ...
