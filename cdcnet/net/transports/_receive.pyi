import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Bytes

BURST_BYTES: int
MOST_BURSTS: int

def receive_bursts(
    descriptor: int, buffer: Bytes, clock_offset: float, earliest: float
) -> tuple[NDArray[np.float64], int]: ...
