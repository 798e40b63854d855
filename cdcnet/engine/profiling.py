"""Try an operation's map and compression on a sample, so that the planner knows what they cost."""

import time
from collections.abc import Callable, Sequence
from math import ceil, sqrt
from typing import TypeVar

import msgspec
import numpy as np

from cdcnet.base import zstd
from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, starts_of, view_of
from cdcnet.engine._sort import order
from cdcnet.engine.operations.base import Operation
from cdcnet.engine.sampling import map_what_makes_sense, windows_at
from cdcnet.formats.pieces import PieceReader
from cdcnet.model.profile import DataProfile

Result = TypeVar("Result")
_WINDOWS = 8
_WINDOW_BYTES = 64 * 1024
_MOST_MAPPED_BYTES = 512 * 1024  # This bounds one window.
_BLOCK_BYTES = 32 * 1024  # a usual V
_LEAST_SAMPLE_BYTES = 4096
_COLD_OVER_WARM = 1.3  # a sample stays in the cache; fitted to TPC-H's lineitem
_CHANCE_DEVIATIONS = 2  # With random keys, the fullest of a few bins exceeds the mean by this many.


def windows_of(
    operation: Operation, files: Sequence[range], input_bytes: int
) -> list[tuple[range, range]]:
    """Each window with its file, evenly spread over them."""
    if not (total := sum(map(len, files))):
        return []
    most_width = min(_WINDOW_BYTES, ceil(_MOST_MAPPED_BYTES / operation.expansion(input_bytes)))
    # A window may start inside a record, and a user's code must never see what is none.
    count = 1 if not operation.maps_in_threads else min(_WINDOWS, ceil(total / most_width))
    return windows_at(files, np.arange(count) * total // count, min(most_width, total // count))


def _timed(work: Callable[[], Result], clock: Callable[[], float]) -> tuple[Result, float]:
    began = clock()
    return work(), max(clock() - began, 1e-6)


def _clustering(operation: Operation, mapped: Sequence[Buffer]) -> float:
    """How far each window's records keep to one range of the keys."""
    count = len(mapped)
    if count < 2:
        return 0.0
    offsets, sizes = order(operation.layout, b"".join(map(view_of, mapped))).T
    window = np.searchsorted(np.cumsum(list(map(len, mapped))), offsets, "right")
    key_range = starts_of(sizes)[:-1] * count // sizes.sum()
    shares = np.bincount(window * count + key_range, sizes, count**2).reshape(count, count)
    fullest = float((shares.max(axis=1) / shares.mean(axis=1)).mean())
    by_chance = 1 + _CHANCE_DEVIATIONS * count / sqrt(len(sizes))
    return min(max(fullest - by_chance, 0) / max(count - by_chance, 1), 1.0)


def profile(
    operation: Operation,
    piece_reader: PieceReader,
    windows: Sequence[tuple[range, range]],
    kv16_rate: float,
) -> DataProfile:
    """`kv16_rate` is the bytes of kv16 that this thread maps in a second of CPU time."""
    operation.start()
    piece_reader.prepare([window for window, _ in windows], lambda: None)
    pieces = [piece_reader.sample(window, file)[1] for window, file in windows]
    # A user's job maps in another process, which this thread's clock does not count.
    clock = time.thread_time if operation.maps_in_threads else time.perf_counter
    runs = [_timed(lambda: map_what_makes_sense(operation, pieces), clock) for _ in range(2)]
    mapped, map_s = min(runs, key=lambda run: run[1])
    # A long record reaches far beyond its window, and must not count as that window's growth.
    most = operation.expansion(piece_reader.reader.size)
    found = [
        (one, max(len(window), len(one) / most))
        for one, (window, _) in zip(mapped, windows, strict=True)
        if len(one)
    ]
    mapped_bytes, input_bytes = sum(len(one) for one, _ in found), sum(size for _, size in found)
    if mapped_bytes < _LEAST_SAMPLE_BYTES:
        return DataProfile(expansion=most)
    mapped = [one for one, _ in found]
    work_per_s = kv16_rate * _COLD_OVER_WARM
    data = DataProfile(
        expansion=mapped_bytes / input_bytes,
        most_expansion=max(len(one) / size for one, size in found),
        record_bytes=mapped_bytes / int(operation.layout.count(Spans(mapped)).sum()),
        # Partitioning and hashing cost about what they do for kv16.
        map_work=mapped_bytes / input_bytes + map_s * work_per_s / input_bytes,
        clustering=_clustering(operation, mapped),
    )
    if operation.numbers_records:
        stripped, _ = operation.without_keys(Spans(mapped), np.array(list(map(len, mapped))))
        data = msgspec.structs.replace(data, sent_fraction=len(stripped) / mapped_bytes)
    if not zstd.IS_AVAILABLE:
        return data
    compression, compress_s, expand_s = _try_compressing(operation, mapped)
    return msgspec.structs.replace(
        data,
        compression=compression * data.sent_fraction,
        compress_work=compress_s * work_per_s / mapped_bytes,
        expand_work=expand_s * work_per_s / mapped_bytes,
    )


def _try_compressing(operation: Operation, mapped: Sequence[Buffer]) -> tuple[float, float, float]:
    """The ratio, and the seconds there and back."""
    lengths, compress = np.array(list(map(len, mapped)), np.int64), zstd.block_compressor()

    def there() -> list[bytes]:
        stripped = operation.without_keys(Spans(mapped), lengths)[0].data
        starts = range(0, len(stripped), _BLOCK_BYTES)
        return [compress(stripped[at : at + _BLOCK_BYTES]) for at in starts]

    def back() -> Buffer:
        blocks = (zstd.expand_block(memoryview(frame), _BLOCK_BYTES) for frame in frames)
        return operation.with_keys(b"".join(blocks))

    frames, compress_s = _timed(there, time.thread_time)
    _, expand_s = _timed(back, time.thread_time)
    return int(lengths.sum()) / max(sum(map(len, frames)), 1), compress_s, expand_s
