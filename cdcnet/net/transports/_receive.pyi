import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Bytes

BURST_BYTES: int
MOST_BURSTS: int

def receive_bursts(descriptor: int, buffer: Bytes) -> NDArray[np.float64]: ...
