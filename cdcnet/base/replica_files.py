"""A replica on a disk: the plain bytes of its file, or those in compressed blocks.

Only the name tells which. Sizes, offsets and hashes are always those of the plain bytes, so the
holders of one file need not store it alike.
"""

import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import xxhash

from cdcnet.base import blocks, files, zstd
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.blocks import BLOCK_BYTES, Block
from cdcnet.base.errors import JobError, ReplicaError
from cdcnet.base.threads import ONE_THREAD, Threads

COMPRESSED_SUFFIX = ".zst"


class StoredChunk(NamedTuple):
    """A range of a replica, as it lies on the disk."""

    number: int  # This is the file's.
    is_compressed: bool
    offset: int
    data: Buffer


class Opened(NamedTuple):
    descriptor: int
    is_compressed: bool


class ReplicaEncoder:
    """Takes a file's plain bytes in order, and gives the chunks to store."""

    def __init__(self, number: int, may_compress: bool, threads: Threads = ONE_THREAD) -> None:
        self._number = number
        self._threads = threads
        self._is_compressed = None if may_compress else False  # The first block settles it.
        self._waiting = b""  # This is less than a block.
        self._block_sizes: list[tuple[int, int]] = []
        self._digest = xxhash.xxh3_64()
        self.size = 0
        self.stored_bytes = 0

    @property
    def hash(self) -> int:
        return self._digest.intdigest()

    def encode(self, chunks: Iterable[Buffer]) -> Iterator[StoredChunk]:
        """Does all of a file."""
        for chunk in chunks:
            yield from self.add(chunk)
        yield from self.finish()

    def add(self, plain: Buffer, as_blocks: Sequence[Block] = ()) -> list[StoredChunk]:
        """If the bytes came `as_blocks`, those spare the work of compressing them."""
        view = view_of(plain)
        self._digest.update(view)
        self.size += len(view)
        if self._is_compressed is False:
            return [self._chunk(view)]
        if as_blocks and not self._waiting:
            return [self._chunk(self._frames(as_blocks))]
        view = memoryview(self._waiting + view) if self._waiting else view
        whole = len(view) - len(view) % BLOCK_BYTES
        chunks = [self._encoded(view[:whole])] if whole else []
        self._waiting = bytes(view[whole:])
        return chunks + (self._flush() if chunks and not self._is_compressed else [])

    def finish(self) -> list[StoredChunk]:
        """Even an empty file gets a chunk."""
        chunks = self._flush()
        if self._is_compressed:
            table = self._chunk(blocks.write_table(self._block_sizes))
            if not chunks:
                return [table]
            return [chunks[0]._replace(data=b"".join(map(view_of, (chunks[0].data, table.data))))]
        return chunks if self.size else [self._chunk(b"")]

    def _flush(self) -> list[StoredChunk]:
        rest, self._waiting = self._waiting, b""
        return [self._encoded(rest)] if rest else []

    def _encoded(self, plain: Buffer) -> StoredChunk:
        if self._is_compressed:
            return self._chunk(self._frames(blocks.compress(plain, self._threads)))
        if self._is_compressed is None and (
            compressed := blocks.compress_if_it_pays(plain, self._threads)
        ):
            return self._chunk(self._frames(compressed))
        self._is_compressed = False
        return self._chunk(plain)

    def _frames(self, compressed: Sequence[Block]) -> bytes:
        self._is_compressed = True
        self._block_sizes += blocks.sizes_of(compressed)
        return b"".join(view_of(block.frame) for block in compressed)

    def _chunk(self, data: Buffer) -> StoredChunk:
        offset, self.stored_bytes = self.stored_bytes, self.stored_bytes + len(data)
        return StoredChunk(self._number, bool(self._is_compressed), offset, data)


class ReplicaFile:
    """An open replica. Several threads may read it at once."""

    def __init__(
        self, path: str, table: blocks.Table | None = None, opened: Opened | None = None
    ) -> None:
        """`path` has no suffix. An earlier reader's `table` spares reading that again.

        If another process has `opened` it, this takes over the descriptor.
        """
        if opened is None:
            is_compressed = table is not None or os.access(path + COMPRESSED_SUFFIX, os.F_OK)
            path += COMPRESSED_SUFFIX * is_compressed
            opened = Opened(files.open_for_reading(path), is_compressed)
        self.path, self.opened = path, opened
        self._descriptor, self.is_compressed = opened
        self.table = table
        self.last_block: tuple[int, bytes] = (-1, b"")  # The next read is likely to start in it.
        try:
            self.stored_bytes = os.fstat(self._descriptor).st_size
            if self.is_compressed and table is None:
                self.table = self._read_table()
        except BaseException:
            os.close(self._descriptor)
            raise
        self.size = self.table.plain_starts[-1] if self.table else self.stored_bytes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        os.close(self._descriptor)

    def read_stored(self, offset: int, length: int) -> bytes:
        return os.pread(self._descriptor, length, offset)

    def read(self, offset: int, length: int) -> bytes:
        """Reads up to `length` plain bytes."""
        if not self.table:
            return self.read_stored(offset, length)
        return b"".join(self.plain_pieces(offset, length))

    def read_into(self, target: memoryview, offset: int) -> bool:
        """Returns whether the file was long enough to fill it."""
        if not self.table:
            return files.read_into(self._descriptor, target, offset)
        for piece in self.plain_pieces(offset, len(target)):
            target[: len(piece)], target = piece, target[len(piece) :]
        return not target

    def plain_pieces(self, offset: int, length: int) -> Iterator[memoryview]:
        """The same for a compressed replica, a block at a time."""
        for index, wanted in self._blocks_with(offset, length):
            yield self._plain(index)[wanted]

    def read_blocks(self, offset: int, length: int) -> list[Block]:
        """The same, still compressed. Only a block that the range cuts is compressed anew."""
        found = []
        for index, wanted in self._blocks_with(offset, length):
            block = self._block(index)
            is_whole = wanted.stop - wanted.start == block.plain_bytes
            found += [block] if is_whole else blocks.compress(self._plain(index)[wanted])
        return found

    def _blocks_with(self, offset: int, length: int) -> Iterator[tuple[int, slice]]:
        assert self.table
        starts, stop = self.table.plain_starts, min(offset + length, self.size)
        first = bisect_right(starts, offset) - 1
        for index in range(first, bisect_left(starts, stop) if offset < stop else 0):
            start, end = starts[index : index + 2]
            yield index, slice(max(offset, start) - start, min(stop, end) - start)

    def _block(self, index: int) -> Block:
        assert self.table
        (start, end), (plain_start, plain_end) = (
            starts[index : index + 2] for starts in self.table
        )
        return Block(self.read_stored(start, end - start), plain_end - plain_start)

    def _plain(self, index: int) -> memoryview:
        last_index, plain = self.last_block
        if index != last_index:
            if not zstd.IS_AVAILABLE:
                raise JobError(
                    f"{self.path} is compressed, and this Python was built without zstd",
                    "use one that has it on every worker",
                )
            try:
                plain = self._block(index).expand()
            except zstd.BlockError:
                raise ReplicaError(f"{self.path} is corrupt in block {index}") from None
            self.last_block = index, plain
        return memoryview(plain)

    def _read_table(self) -> blocks.Table:
        try:
            return blocks.read_table(self.stored_bytes, self.read_stored)
        except zstd.BlockError as error:
            raise ReplicaError(f"{self.path} is corrupt: {error}") from None
