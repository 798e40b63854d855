"""The messages that carry replicas, by multicast or in a call. Their numbers are little-endian.

Each starts with its sender (1 byte) and its kind (1). A round's first message lists its contents:
whether the sender waits for it to be stored (1), and the groups that have a message in it (2 each).
Any other has chunks, each after a header: its file (4), whether that is compressed (1), its offset
(8) and its length (4).
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cdcnet.base.arrays import view_of
from cdcnet.base.errors import ProtocolError
from cdcnet.base.replica_files import StoredChunk

_CONTENTS, _CHUNKS = 0, 1
_START_BYTES = 2
_HEADER = struct.Struct("<I?QI")
_END_OF_OFFSETS = 1 << 62


class RoundContents(NamedTuple):
    is_awaited: bool
    groups: Sequence[int]


def pack_contents(sender: int, contents: RoundContents) -> bytes:
    layout = f"<BB?{len(contents.groups)}H"
    return struct.pack(layout, sender, _CONTENTS, contents.is_awaited, *contents.groups)


def pack_chunks(sender: int, chunks: Iterable[StoredChunk]) -> bytes:
    parts: list[bytes | memoryview] = [bytes([sender, _CHUNKS])]
    for number, is_compressed, offset, data in chunks:
        parts += [_HEADER.pack(number, is_compressed, offset, len(data)), view_of(data)]
    return b"".join(parts)


def chunks_in(message: memoryview) -> list[StoredChunk]:
    return list(_chunks(message[_START_BYTES:]))


def sender_of(message: bytes) -> int:
    return message[0]


def unpack(message: bytes) -> RoundContents | list[StoredChunk]:
    kind, rest = message[1:_START_BYTES], memoryview(message)[_START_BYTES:]
    if kind == bytes([_CHUNKS]):
        return list(_chunks(rest))
    if kind != bytes([_CONTENTS]) or len(rest) % 2 == 0:
        raise ProtocolError("a message of files is malformed")
    is_awaited, *groups = struct.unpack(f"<?{len(rest) // 2}H", rest)
    return RoundContents(is_awaited, groups)


def _chunks(rest: memoryview) -> Iterator[StoredChunk]:
    while rest:
        if len(rest) < _HEADER.size:
            raise ProtocolError("a message of files ends inside a header")
        number, is_compressed, offset, length = _HEADER.unpack_from(rest)
        data, rest = rest[_HEADER.size :][:length], rest[_HEADER.size + length :]
        if len(data) != length or offset >= _END_OF_OFFSETS:
            raise ProtocolError("a message of files has a chunk that is out of bounds")
        yield StoredChunk(number, is_compressed, offset, data)
