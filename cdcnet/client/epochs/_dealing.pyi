import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Ints

NO_HOST: int
ANY_RANK: int

def deal(holders: NDArray[np.int16], hosts: Ints, quotas: Ints, steps: Ints) -> Ints: ...
