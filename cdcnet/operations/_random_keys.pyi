import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Ints

def next_in_range(
    state: int, increment: int, positions: Ints, counts: Ints, least: int, greatest: int
) -> NDArray[np.uint64]: ...
