"""Names and small helpers for the arrays that the kernels work on."""

import threading
from collections import deque
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]
Buffer: TypeAlias = bytes | bytearray | memoryview | Bytes


class ThreadBuffer(threading.local):
    """A buffer for each thread that is used again, as fresh pages cost more than filling them."""

    _buffer: Bytes = np.empty(0, np.uint8)

    def take(self, size: int) -> Bytes:
        """Valid until this thread's next call."""
        if size > len(self._buffer):
            self._buffer = np.empty(size * 9 // 8, np.uint8)
        return self._buffer[:size]


class SpareBuffer:
    """The same for buffers that pass between threads: the last to come back is used again."""

    def __init__(self) -> None:
        self._spare: deque[Bytes] = deque(maxlen=1)

    def take(self, size: int) -> Bytes:
        """Returns a buffer of this size. Only one thread may call it at a time."""
        spare = self._spare.pop() if self._spare else None
        if spare is None or not size <= len(spare) <= 2 * size:
            spare = np.empty(size * 9 // 8, np.uint8)
        return spare[:size]

    def give_back(self, taken: Bytes) -> None:
        self._spare.append(cast(Bytes, taken.base))


def starts_of(lengths: Ints) -> Ints:
    """Where each item starts when they are laid end to end, followed by the total."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=starts[1:])
    return starts


def sums_between(values: Ints, bounds: Ints) -> Ints:
    """The sum of the values from each bound up to the next."""
    totals: Ints = starts_of(values)[bounds]
    return totals[1:] - totals[:-1]


def cut(data: Buffer, lengths: Ints) -> list[memoryview]:
    """The pieces of these lengths that lie end to end in the data."""
    view = view_of(data)
    return [view[start:stop] for start, stop in pairwise(accumulate(lengths.tolist(), initial=0))]


def lengths_of(buffers: Sequence[Buffer]) -> Ints:
    return np.array(list(map(len, buffers)), np.int64)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `arange(start, start + length)` for each pair."""
    packed = starts_of(lengths)
    return np.repeat(starts - packed[:-1], lengths) + np.arange(packed[-1])


def first(flags: Flags) -> int | None:
    """The index of the first flag that is set."""
    return int(flags.argmax()) if flags.any() else None


def view_of(buffer: Buffer) -> memoryview:
    return buffer.data if isinstance(buffer, np.ndarray) else memoryview(buffer)


def proportional_cuts(total: int, weights: Ints) -> Ints:
    """Returns the cuts of `total` into parts of these weights, with both ends."""
    marks: list[int] = starts_of(weights).tolist()
    return np.array([total * mark // marks[-1] for mark in marks], np.int64)
