"""How much of each worker's memory a job asks for."""

from dataclasses import dataclass

from cdcnet.base.limits import MIN_MEMORY_BYTES

_SMALL_INPUT_BYTES = 16_000_000

# One worker may get all the mapped records. With this many times their size, it spills none.
_ROOMY = 8
_TIGHT = 2
_MOST_SPILLED = 16  # A job waits for more memory before it would spill this many times its share.
_LEAST_SHUFFLE_BYTES = 4_000_000
_AMPLE_BYTES = 256_000_000  # With this much, a job of any size can use several threads.
_MOST_AMPLE_SHARE = 1 / 4

_LEAST_COPYING_BYTES = 1_000_000
_MOST_COPYING_BYTES = 48_000_000


@dataclass(frozen=True)
class Demand:
    """The default is that of a job that moves no data."""

    input_bytes: int = 0
    least_bytes: int = 0
    wanted_bytes: int = 0
    ample_bytes: int = 0  # It also takes this much, where the workers have plenty.
    is_exclusive: bool = False

    @property
    def is_small(self) -> bool:
        return self.input_bytes <= _SMALL_INPUT_BYTES

    def wanted_share(self, memory_bytes: int) -> float:
        ample = min(self.ample_bytes / memory_bytes, _MOST_AMPLE_SHARE)
        return max(self.least_bytes / memory_bytes, self.wanted_bytes / memory_bytes, ample)


EXCLUSIVE = Demand(is_exclusive=True)


def for_shuffling(input_bytes: int, expansion: float, library_bytes: int) -> Demand:
    mapped = int(input_bytes * expansion)
    with_spilling = max(MIN_MEMORY_BYTES, mapped // _MOST_SPILLED)
    least = min(max(_TIGHT * mapped, _LEAST_SHUFFLE_BYTES), with_spilling)
    return Demand(input_bytes, least + library_bytes, _ROOMY * mapped + library_bytes, _AMPLE_BYTES)


def for_copying(input_bytes: int) -> Demand:
    """Files pass through a few buffers, however large they are."""
    size = min(_LEAST_COPYING_BYTES + _TIGHT * input_bytes, _MOST_COPYING_BYTES)
    return Demand(input_bytes, size, size)
