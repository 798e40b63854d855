"""Several files, or parts of them, read as one run of bytes."""

import os
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Self

import xxhash

from cdcnet.base.errors import JobError, ReplicaError
from cdcnet.base.files import read_into
from cdcnet.specs.records import Extent

_FINGERPRINT_BYTES = 4096


def open_for_reading(path: str) -> int:
    # Without O_NONBLOCK, a FIFO put in a file's place would block for ever.
    return os.open(path, os.O_RDONLY | os.O_NONBLOCK)


class ExtentReader:
    """For one thread at a time. It holds one file open, and notices a file that changes."""

    def __init__(
        self, extents: Sequence[Extent], opener: Callable[[str], int] = open_for_reading
    ) -> None:
        self.extents = extents
        self.starts = list(accumulate((extent.length for extent in extents), initial=0))
        self.size = self.starts[-1]
        self._opener = opener
        self._open_index = self._descriptor = -1
        self._versions: dict[int, tuple[int, int, int]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._close()

    def read_into(self, target: memoryview, position: int) -> None:
        while target:
            index = bisect_right(self.starts, position) - 1
            extent = self.extents[index]
            offset = extent.offset + position - self.starts[index]
            if offset < extent.end:
                count = min(len(target), extent.end - offset)
                if not read_into(self._open(index), target[:count], offset):
                    raise self._changed(index)
            else:
                suffix = extent.suffix[offset - extent.end :][: len(target)]
                count = len(suffix)
                target[:count] = suffix
            target, position = target[count:], position + count

    def read(self, position: int, length: int) -> bytearray:
        """Up to `length` bytes."""
        data = bytearray(max(0, min(length, self.size - position)))
        self.read_into(memoryview(data), position)
        return data

    def fingerprint(self) -> str:
        """A hash of both ends of every file: enough to tell another file at the same path."""
        digest = xxhash.xxh3_64()
        for index, extent in enumerate(self.extents):
            for offset in (0, max(0, extent.size - _FINGERPRINT_BYTES)):
                digest.update(os.pread(self._open(index), _FINGERPRINT_BYTES, offset))
        return digest.hexdigest()

    def check_unchanged(self) -> None:
        """Raise if a file has been written or replaced since this reader first opened it."""
        for index in list(self._versions):
            self._close()
            self._open(index)

    def _open(self, index: int) -> int:
        if index != self._open_index:
            self._close()
            self._descriptor = self._opener(self.extents[index].path)
            self._open_index = index
            status = os.fstat(self._descriptor)
            version = (status.st_size, status.st_mtime_ns, status.st_ino)
            first = self._versions.setdefault(index, version)
            if version != first or status.st_size != self.extents[index].size:
                raise self._changed(index)
        return self._descriptor

    def _close(self) -> None:
        if self._open_index >= 0:
            self._open_index = -1
            os.close(self._descriptor)

    def _changed(self, index: int) -> JobError:
        return ReplicaError(
            f"{self.extents[index].path} changed during the job; run it again once nothing writes "
            "to that file"
        )
