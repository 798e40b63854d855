"""Each V(S,k) made small as a whole, before it is cut and XORed, so that the gains multiply.

A packed V is the length of each of its IVs, as 32-bit words, and then their records without the
keys that the receiver can make again. Where the job compresses, the records are one zstd frame. To
the coder, all that is the V's first IV, and the others are empty. Every member of a group must pack
a V to the same bytes.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdcnet.base import zstd
from cdcnet.base._spans import Spans, copy
from cdcnet.base.arrays import Bytes, Ints, ranges, starts_of, sums_between
from cdcnet.base.errors import BadRecordError, KernelError, ReplicaError
from cdcnet.base.limits import MAX_VALUE_BYTES, MIB
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.engine.mapped import Mapped
from cdcnet.engine.operations.base import Operation
from cdcnet.engine.shuffle_plan import ShufflePlan

_LENGTH = np.dtype("<u4")
_TASK_BYTES = MIB
_MISMATCH = "the members of a group packed a V differently"


def _tasks(value_bytes: Ints) -> Iterator[slice]:
    """Runs of Vs, each large enough to be worth a call and small enough for the cache."""
    task_of = starts_of(value_bytes)[:-1] // _TASK_BYTES
    bounds = [*np.flatnonzero(np.diff(task_of, prepend=-1)).tolist(), len(value_bytes)]
    return (slice(first, end) for first, end in pairwise(bounds))


class Packer:
    def __init__(
        self,
        operation: Operation,
        shuffle_plan: ShufflePlan,
        compresses: bool,
        threads: Threads = ONE_THREAD,
    ) -> None:
        self._compresses = compresses
        self._operation = operation
        self._threads = threads
        self._known_ivs = shuffle_plan.known_ivs
        self._known = np.unique(shuffle_plan.known_starts)
        self._wanted = np.unique(shuffle_plan.wanted_starts)
        self._wanted_files = shuffle_plan.wanted_files
        self.restored_key_bytes = 0  # The records that came grew by this much with their keys.

    def pack(self, mapped: Mapped) -> Mapped:
        """This worker's own IVs stay as they are."""
        lengths = mapped.lengths(self._known_ivs)
        tasks = list(_tasks(sums_between(lengths, self._known)))
        buffers = list(mapped.buffers)
        numbers, offsets, sizes = map(
            np.copy, (mapped.buffer_numbers, mapped.offsets, mapped.sizes)
        )
        sizes[self._known_ivs] = 0
        work = partial(self._pack_some, mapped, lengths.astype(_LENGTH))
        for task, values in zip(tasks, self._threads.map(work, tasks), strict=True):
            firsts = self._known_ivs[self._known[task]], 0
            sizes[firsts] = list(map(len, values))
            numbers[firsts], offsets[firsts] = len(buffers), starts_of(sizes[firsts])[:-1]
            buffers.append(np.frombuffer(b"".join(values), np.uint8))
        return Mapped(buffers, numbers, offsets, sizes)

    def iv_lengths(self, packed: Bytes, packed_lengths: Ints) -> Ints:
        """Of the wanted IVs once they are unpacked, from the wanted Vs end to end."""
        counts, sizes = np.diff(self._wanted), sums_between(packed_lengths, self._wanted)
        is_filled = sizes > 0
        if (sizes <= counts * _LENGTH.itemsize)[is_filled].any():
            raise ReplicaError(_MISMATCH)
        words = ranges(starts_of(sizes)[:-1][is_filled], counts[is_filled] * _LENGTH.itemsize)
        lengths = np.zeros_like(packed_lengths)
        lengths[np.repeat(is_filled, counts)] = packed[words].view(_LENGTH)
        if sums_between(lengths, self._wanted).max(initial=0) > MAX_VALUE_BYTES:
            raise ReplicaError(f"a packed V is over the limit of {MAX_VALUE_BYTES >> 20} MiB")
        return lengths

    def unpack(
        self, packed: Bytes, packed_lengths: Ints, target: Bytes, offsets: Ints, lengths: Ints
    ) -> None:
        """Write each wanted IV to its place. No V may grow beyond the `lengths` of its IVs."""
        packed_starts = starts_of(packed_lengths)[self._wanted]
        frame_starts = packed_starts[:-1] + np.diff(self._wanted) * _LENGTH.itemsize
        value_bytes = sums_between(lengths, self._wanted)
        frames = np.column_stack([frame_starts, packed_starts[1:], value_bytes])

        def unpack_some(task: slice) -> int:
            ivs = slice(self._wanted[task.start], self._wanted[task.stop])
            try:
                stripped = b"".join(
                    self._expanded(packed.data[start:end], most)
                    for start, end, most in frames[task].tolist()
                    if most
                )
                records = self._operation.with_keys(stripped) if stripped else stripped
                if stripped:
                    self._operation.renumber(records, self._wanted_files[ivs], lengths[ivs])
                copy(Spans([records]), Spans([target], offsets[ivs], lengths[ivs]))
            except (zstd.BlockError, BadRecordError, KernelError):
                raise ReplicaError(_MISMATCH) from None
            return len(records) - len(stripped)

        self.restored_key_bytes += sum(self._threads.map(unpack_some, _tasks(value_bytes)))

    def _expanded(self, records: memoryview, most_bytes: int) -> bytes | memoryview:
        return zstd.expand_block(records, most_bytes) if self._compresses else records

    def _pack_some(self, mapped: Mapped, words: NDArray[Any], task: slice) -> list[bytes]:
        """`words` are the lengths of all the known IVs."""
        bounds = self._known[task.start : task.stop + 1]
        ivs, batches = self._known_ivs[bounds[0] : bounds[-1]], mapped.sizes.shape[1]
        stripped, sizes = self._operation.without_keys(mapped.spans(ivs), mapped.sizes[ivs].ravel())
        cuts = starts_of(sizes)[(bounds - bounds[0]) * batches].tolist()
        compress = zstd.block_compressor() if self._compresses else memoryview
        return [
            words[first:end].tobytes() + compress(stripped.data[start:stop])
            if stop > start
            else b""
            for (first, end), (start, stop) in zip(
                pairwise(bounds.tolist()), pairwise(cuts), strict=True
            )
        ]
