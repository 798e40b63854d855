"""Bytes that are compressed a block at a time, so that any range of them can be read.

This is zstd's seekable format: a frame for each block, and then a skippable frame with a table of
their sizes. `zstd -d` reads it. A stored file has this form, and so has a chunk on the network.
"""

import struct
from collections.abc import Callable, Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

from cdcnet.base import zstd
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.base.zstd import BlockError

BLOCK_BYTES = 128 * 1024  # No block may expand to more.
LEAST_COMPRESSION = 1.1  # What shrinks less is not worth expanding again.

_TABLE_HEADER = struct.Struct("<II")  # It has a magic number, and the size of the rest.
_TABLE_FOOTER = struct.Struct("<IBI")  # It has the number of blocks, no flags, and a magic number.
_SKIPPABLE_MAGIC, _SEEKABLE_MAGIC = 0x184D2A5E, 0x8F92EAB1
_ENTRY_BYTES = 8
_LEAST_SHARED_BLOCKS = 4  # Fewer are compressed sooner than they are handed to other threads.


class Block(NamedTuple):
    frame: Buffer
    plain_bytes: int

    def expand(self) -> bytes:
        plain = zstd.expand_block(view_of(self.frame), self.plain_bytes)
        if len(plain) != self.plain_bytes:
            raise BlockError("a block is shorter than its table says")
        return plain


class Table(NamedTuple):
    """Where each block starts, followed by where the last ends."""

    frame_starts: list[int]
    plain_starts: list[int]


def compress(plain: Buffer, threads: Threads = ONE_THREAD) -> list[Block]:
    view = view_of(plain)
    pieces = [view[at : at + BLOCK_BYTES] for at in range(0, len(view), BLOCK_BYTES)]

    def compress_some(some: slice) -> list[Block]:
        compress_one = zstd.block_compressor()
        return [Block(compress_one(piece), len(piece)) for piece in pieces[some]]

    if len(pieces) < _LEAST_SHARED_BLOCKS:
        return compress_some(slice(None))
    shares = threads.map(compress_some, threads.shares_of(len(pieces)))
    return [block for share in shares for block in share]


def compress_if_it_pays(plain: Buffer, threads: Threads = ONE_THREAD) -> list[Block] | None:
    """The first block decides, so that little work is lost on what does not shrink."""
    view = view_of(plain)
    first = compress(view[:BLOCK_BYTES]) if zstd.IS_AVAILABLE else []
    if not first or len(joined(first)) * LEAST_COMPRESSION > first[0].plain_bytes:
        return None
    return first + compress(view[BLOCK_BYTES:], threads)


def write_table(sizes: Sequence[tuple[int, int]]) -> bytes:
    """`sizes` are those of each block's frame and of what that expands to."""
    rest = struct.pack(f"<{2 * len(sizes)}I", *chain.from_iterable(sizes))
    rest += _TABLE_FOOTER.pack(len(sizes), 0, _SEEKABLE_MAGIC)
    return _TABLE_HEADER.pack(_SKIPPABLE_MAGIC, len(rest)) + rest


def read_table(size: int, read: Callable[[int, int], Buffer]) -> Table:
    """`read` takes an offset and a length. Raises BlockError unless the table fits the `size`."""
    if size < _TABLE_HEADER.size + _TABLE_FOOTER.size:
        raise BlockError("it has no table of blocks")
    footer = view_of(read(size - _TABLE_FOOTER.size, _TABLE_FOOTER.size))
    count, flags, magic = _TABLE_FOOTER.unpack(footer)
    rest_bytes = count * _ENTRY_BYTES + _TABLE_FOOTER.size
    start = size - rest_bytes - _TABLE_HEADER.size
    if flags or magic != _SEEKABLE_MAGIC or start < 0:
        raise BlockError("it has no table of blocks")
    table = view_of(read(start, size - start - _TABLE_FOOTER.size))
    entries = struct.unpack_from(f"<{2 * count}I", table, _TABLE_HEADER.size)
    frames, plains = entries[::2], entries[1::2]
    if (
        _TABLE_HEADER.unpack_from(table) != (_SKIPPABLE_MAGIC, rest_bytes)
        or sum(frames) != start
        or not 0 < min(plains, default=1) <= max(plains, default=1) <= BLOCK_BYTES
    ):
        raise BlockError("its table of blocks is damaged")
    return Table(list(accumulate(frames, initial=0)), list(accumulate(plains, initial=0)))


def sizes_of(blocks: Sequence[Block]) -> list[tuple[int, int]]:
    return [(len(block.frame), block.plain_bytes) for block in blocks]


def joined(blocks: Sequence[Block]) -> bytes:
    """The blocks with their table."""
    return b"".join([*(view_of(block.frame) for block in blocks), write_table(sizes_of(blocks))])


def split(data: memoryview, most_plain_bytes: int) -> list[Block]:
    """The reverse of `joined`. Nothing is expanded, and more than the limit is refused."""
    frames, plains = read_table(len(data), lambda at, length: data[at : at + length])
    if plains[-1] > most_plain_bytes:
        raise BlockError("it would expand to more than was asked for")
    return [
        Block(data[start:end], plain_end - plain_start)
        for (start, end), (plain_start, plain_end) in zip(
            pairwise(frames), pairwise(plains), strict=True
        )
    ]
