"""Blocks of bytes, kept in memory up to a budget and on disk beyond it."""

import mmap
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Protocol

import numpy as np

from cdcnet.base import linux
from cdcnet.base.arrays import Bytes, ThreadBuffer
from cdcnet.base.errors import JobError
from cdcnet.base.files import read_into, write_at
from cdcnet.base.limits import MIB

WriteAt = Callable[[int, Bytes, int, Path], None]

_HUGE_PAGE_BYTES = 2 * MIB


def _round_up(size: int, unit: int) -> int:
    return size + -size % unit


class Block(Protocol):
    size: int

    def read(self, offset: int, length: int) -> Bytes: ...

    def release(self, offset: int) -> None:
        """Nothing before `offset` will be read again."""


class Spool:
    """Its file has no name, so not even a crash leaves it behind."""

    def __init__(self, folder: Path, budget_bytes: int, write: WriteAt = write_at) -> None:
        self._write = write
        self.free_bytes = budget_bytes
        self.spilled_bytes = 0
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._counting = threading.Lock()
        self._staging = ThreadBuffer()

    def store(self, size: int, fill: Callable[[Bytes], None]) -> Block:
        """A block that `fill` writes."""
        if self._take_memory(_round_up(size, mmap.PAGESIZE)):
            block = _MemoryBlock(self, size)
            fill(block.read(0, size))
            return block
        staging = self._staging.take(size)
        fill(staging)
        with self._counting:
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            start, self.spilled_bytes = self.spilled_bytes, self.spilled_bytes + size
        self._write(self._file.fileno(), staging, start, self._folder)
        return _DiskBlock(self._file.fileno(), start, size)

    def give_back(self, size: int) -> None:
        with self._counting:
            self.free_bytes += size

    def drop_buffers(self) -> None:
        """Free what `store` keeps for the next call."""
        self._staging = ThreadBuffer()

    def _take_memory(self, size: int) -> bool:
        with self._counting:
            fits = size <= self.free_bytes
            if fits:
                self.free_bytes -= size
            return fits

    def close(self) -> None:
        if self._file:
            self._file.close()


class _MemoryBlock:
    """Mapped directly, so that the part that has been read can be given back."""

    def __init__(self, spool: Spool, size: int) -> None:
        self.size = size
        self._spool = spool
        self._released = 0
        in_huge_pages = size - size % _HUGE_PAGE_BYTES
        # The kernel aligns a mapping for huge pages only if its length is a multiple of theirs.
        length = _round_up(size, _HUGE_PAGE_BYTES) if in_huge_pages else max(size, 1)
        self._pages = mmap.mmap(-1, length, mmap.MAP_PRIVATE)
        with suppress(OSError):  # a kernel without huge pages
            # Where they are the default, one would back the block's tail, at many times its charge.
            self._pages.madvise(linux.MADV_NOHUGEPAGE)
            if in_huge_pages:
                self._pages.madvise(linux.MADV_HUGEPAGE, 0, in_huge_pages)
        self._array = np.frombuffer(self._pages, np.uint8, size)

    def read(self, offset: int, length: int) -> Bytes:
        return self._array[offset : offset + length]

    def release(self, offset: int) -> None:
        is_all = offset >= self.size
        whole_pages = (
            _round_up(self.size, mmap.PAGESIZE) if is_all else offset - offset % mmap.PAGESIZE
        )
        if whole_pages > self._released:
            self._pages.madvise(linux.MADV_DONTNEED, self._released, whole_pages - self._released)
            self._spool.give_back(whole_pages - self._released)
            self._released = whole_pages


class _DiskBlock:
    def __init__(self, descriptor: int, start: int, size: int) -> None:
        self.size = size
        self._descriptor = descriptor
        self._start = start

    def read(self, offset: int, length: int) -> Bytes:
        data = np.empty(min(length, self.size - offset), np.uint8)
        if not read_into(self._descriptor, data.data, self._start + offset):
            raise JobError("the spill file is shorter than what was written to it; check the disk")
        return data

    def release(self, offset: int) -> None:
        pass
