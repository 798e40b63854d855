"""Each V(S,k) compressed as a whole, before it is cut and XORed, so that the gains multiply.

A compressed V is the length of each of its IVs, as 32-bit words, and then one zstd frame of their
records without the keys that the receiver can make again. To the coder it is the V's first IV,
and the others are empty. Every member of a group must compress a V to the same bytes.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdcnet.base import zstd
from cdcnet.base._spans import Spans, copy
from cdcnet.base.arrays import Bytes, Ints, ranges, starts_of
from cdcnet.base.errors import BadRecordError, KernelError, ReplicaError
from cdcnet.base.limits import MAX_VALUE_BYTES, MIB
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.engine.mapped import Mapped
from cdcnet.engine.shuffle_plan import ShufflePlan
from cdcnet.operations.base import Operation

_LENGTH = np.dtype("<u4")
_TASK_BYTES = MIB
_MISMATCH = "the members of a group compressed a V differently"


def _tasks(value_bytes: Ints) -> Iterator[slice]:
    """Runs of Vs, each large enough to be worth a call and small enough for the cache."""
    task_of = starts_of(value_bytes)[:-1] // _TASK_BYTES
    bounds = [*np.flatnonzero(np.diff(task_of, prepend=-1)).tolist(), len(value_bytes)]
    return (slice(first, end) for first, end in pairwise(bounds))


def _by_value(lengths: Ints, bounds: Ints) -> Ints:
    """The bytes of each V, from those of its IVs. `bounds` are where the Vs start among them."""
    return np.diff(starts_of(lengths)[bounds])


class Compressor:
    def __init__(
        self, operation: Operation, shuffle_plan: ShufflePlan, threads: Threads = ONE_THREAD
    ) -> None:
        self._operation = operation
        self._threads = threads
        self._known_ivs = shuffle_plan.known_ivs
        self._known = np.unique(shuffle_plan.known_starts)
        self._wanted = np.unique(shuffle_plan.wanted_starts)

    def compress(self, mapped: Mapped) -> Mapped:
        """This worker's own IVs stay as they are."""
        lengths = mapped.lengths(self._known_ivs)
        tasks = list(_tasks(_by_value(lengths, self._known)))
        buffers = list(mapped.buffers)
        numbers, offsets, sizes = map(
            np.copy, (mapped.buffer_numbers, mapped.offsets, mapped.sizes)
        )
        sizes[self._known_ivs] = 0
        work = partial(self._compress_some, mapped, lengths.astype(_LENGTH))
        for task, values in zip(tasks, self._threads.map(work, tasks), strict=True):
            firsts = self._known_ivs[self._known[task]], 0
            sizes[firsts] = list(map(len, values))
            numbers[firsts], offsets[firsts] = len(buffers), starts_of(sizes[firsts])[:-1]
            buffers.append(np.frombuffer(b"".join(values), np.uint8))
        return Mapped(buffers, numbers, offsets, sizes)

    def iv_lengths(self, packed: Bytes, packed_lengths: Ints) -> Ints:
        """Of the wanted IVs once they are expanded, from the wanted Vs end to end."""
        counts, sizes = np.diff(self._wanted), _by_value(packed_lengths, self._wanted)
        is_filled = sizes > 0
        if (sizes <= counts * _LENGTH.itemsize)[is_filled].any():
            raise ReplicaError(_MISMATCH)
        words = ranges(starts_of(sizes)[:-1][is_filled], counts[is_filled] * _LENGTH.itemsize)
        lengths = np.zeros_like(packed_lengths)
        lengths[np.repeat(is_filled, counts)] = packed[words].view(_LENGTH)
        if _by_value(lengths, self._wanted).max(initial=0) > MAX_VALUE_BYTES:
            raise ReplicaError(f"a compressed V is over the limit of {MAX_VALUE_BYTES >> 20} MiB")
        return lengths

    def expand(
        self, packed: Bytes, packed_lengths: Ints, target: Bytes, offsets: Ints, lengths: Ints
    ) -> None:
        """Write each wanted IV to its place. No V may grow beyond the `lengths` of its IVs."""
        packed_starts = starts_of(packed_lengths)[self._wanted]
        frame_starts = packed_starts[:-1] + np.diff(self._wanted) * _LENGTH.itemsize
        value_bytes = _by_value(lengths, self._wanted)
        frames = np.column_stack([frame_starts, packed_starts[1:], value_bytes])

        def expand_some(task: slice) -> None:
            ivs = slice(self._wanted[task.start], self._wanted[task.stop])
            try:
                stripped = b"".join(
                    zstd.expand_block(packed.data[start:end], most)
                    for start, end, most in frames[task].tolist()
                    if most
                )
                records = self._operation.with_keys(stripped) if stripped else stripped
                copy(Spans([records]), Spans([target], offsets[ivs], lengths[ivs]))
            except (zstd.BlockError, BadRecordError, KernelError):
                raise ReplicaError(_MISMATCH) from None

        self._threads.each(expand_some, _tasks(value_bytes))

    def _compress_some(self, mapped: Mapped, words: NDArray[Any], task: slice) -> list[bytes]:
        """`words` are the lengths of all the known IVs."""
        bounds = self._known[task.start : task.stop + 1]
        ivs, batches = self._known_ivs[bounds[0] : bounds[-1]], mapped.sizes.shape[1]
        stripped, sizes = self._operation.without_keys(mapped.spans(ivs), mapped.sizes[ivs].ravel())
        cuts = starts_of(sizes)[(bounds - bounds[0]) * batches].tolist()
        compress = zstd.block_compressor()
        return [
            words[first:end].tobytes() + compress(stripped.data[start:stop])
            if stop > start
            else b""
            for (first, end), (start, stop) in zip(
                pairwise(bounds.tolist()), pairwise(cuts), strict=True
            )
        ]
