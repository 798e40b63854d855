"""A multicast message that carries chunks of replicas.

Its first byte is the sender's number. Each chunk follows with a little-endian header: its file's
number (4 bytes), whether that is compressed (1), its offset (8) and its length (4).
"""

import struct
from collections.abc import Iterable, Iterator

from cdcnet.base.arrays import view_of
from cdcnet.base.errors import ProtocolError
from cdcnet.base.replica_files import StoredChunk

_HEADER = struct.Struct("<I?QI")
_END_OF_OFFSETS = 1 << 62


def pack(sender: int, chunks: Iterable[StoredChunk]) -> bytes:
    parts: list[bytes | memoryview] = [bytes([sender])]
    for number, is_compressed, offset, data in chunks:
        parts += [_HEADER.pack(number, is_compressed, offset, len(data)), view_of(data)]
    return b"".join(parts)


def sender_of(message: bytes) -> int:
    return message[0]


def unpack(message: bytes) -> Iterator[StoredChunk]:
    rest = memoryview(message)[1:]
    while rest:
        if len(rest) < _HEADER.size:
            raise ProtocolError("a message of files ends inside a header")
        number, is_compressed, offset, length = _HEADER.unpack_from(rest)
        data, rest = rest[_HEADER.size :][:length], rest[_HEADER.size + length :]
        if len(data) != length or offset >= _END_OF_OFFSETS:
            raise ProtocolError("a message of files has a chunk that is out of bounds")
        yield StoredChunk(number, is_compressed, offset, data)
