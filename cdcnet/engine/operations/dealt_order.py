"""A random order whose stretches go to chosen workers, in any arrangement.

A worker sorts one range of keys. So the keys' intervals are moved, each as a whole, until those of
one worker are neighbours. Within an interval, the order is still the seed's.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import ProtocolError
from cdcnet.engine.operations.base import Operation, OperationSpec, ProgramPolicy
from cdcnet.engine.operations.random_order import ALL_KEYS, KEY_BYTES, RandomOrder
from cdcnet.model.fields import Hash, Node, Seed
from cdcnet.model.records import FormatSpec, Splitter

Keys = NDArray[np.uint64]

_KEYS_AT_ONCE = 1 << 20
_KEYS_IN_A_BIN = 256
_MOST_BIN_BITS = 20
_AFTER_ALL_KEYS = Splitter(ALL_KEYS[-1].to_bytes(KEY_BYTES), 1 << 62)


def keys_of(seed: int, records: int, check_cancelled: Callable[[], None]) -> Iterator[Keys]:
    stream = np.random.PCG64(seed)
    for first in range(0, records, _KEYS_AT_ONCE):
        check_cancelled()
        yield stream.random_raw(min(_KEYS_AT_ONCE, records - first))


def keys_at(
    chunks: Callable[[], Iterable[Keys]], records: int, positions: Ints
) -> tuple[Keys, Ints]:
    """The keys at these positions of the sorted order, and the first position that has each.

    One pass counts the keys in bins, and a second sorts just the bins that matter.
    """
    bits = min(max((records // _KEYS_IN_A_BIN).bit_length(), 1), _MOST_BIN_BITS)

    def bins_of(keys: Keys) -> Ints:
        return (keys >> np.uint64(8 * KEY_BYTES - bits)).view(np.int64)

    counts = np.zeros(1 << bits, np.int64)
    for keys in chunks():
        counts += np.bincount(bins_of(keys), minlength=len(counts))
    bins = np.searchsorted(counts.cumsum(), positions, "right")
    matters = np.zeros(len(counts), bool)
    matters[bins] = True
    near = np.sort(np.concatenate([keys[matters[bins_of(keys)]] for keys in chunks()]))
    passed_over = (counts * ~matters).cumsum()[bins]
    found = near[positions - passed_over]
    return found, np.searchsorted(near, found) + passed_over


class DealtOrderSpec(OperationSpec, frozen=True):
    kind = "dealt_shuffle"

    seed: Seed
    first_keys: list[Hash]  # They rise from 0, and each starts an interval.
    workers: list[Node]  # Each interval goes to this worker of the design.
    worker_count: Node

    def open(self, input_format: FormatSpec, policy: ProgramPolicy | None = None) -> Operation:
        return DealtOrder(input_format, self)


class DealtOrder(RandomOrder):
    def __init__(self, input_format: FormatSpec, spec: DealtOrderSpec) -> None:
        super().__init__(input_format, spec.seed)
        widths = [end - start for start, end in pairwise([*spec.first_keys, ALL_KEYS.stop])]
        is_whole = spec.first_keys[:1] == [0] and len(widths) == len(spec.workers)
        if not (is_whole and min(widths) > 0 and max(spec.workers) < spec.worker_count):
            raise ProtocolError("the job's intervals of keys are malformed")
        totals = [0] * spec.worker_count
        for worker, width in zip(spec.workers, widths, strict=True):
            totals[worker] += width
        self._bounds = list(accumulate(totals, initial=0))
        free, shifts = self._bounds.copy(), []
        for worker, start, width in zip(spec.workers, spec.first_keys, widths, strict=True):
            shifts.append((free[worker] - start) % ALL_KEYS.stop)
            free[worker] += width
        self._moves = np.array(spec.first_keys, np.uint64), np.array(shifts, np.uint64)

    def fixed_splitters(self, shares: Ints) -> list[Splitter]:
        return [
            Splitter(bound.to_bytes(KEY_BYTES), 0) if bound < ALL_KEYS.stop else _AFTER_ALL_KEYS
            for bound in self._bounds[1:-1]
        ]

    def _bounds_of(self, splitters: Sequence[Splitter]) -> list[int]:
        return self._bounds
