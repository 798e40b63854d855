"""Records of any size with a key of any size: two little-endian 32-bit lengths, then both."""

import struct
from collections.abc import Iterable, Iterator

from cdcnet.formats._records import Layout

LAYOUT = Layout("keyed")
_LENGTHS = struct.Struct("<II")
KEY_OFFSET = _LENGTHS.size


def pack(pairs: Iterable[tuple[bytes, bytes]]) -> bytes:
    lengths = _LENGTHS.pack
    return b"".join([lengths(len(key), len(payload)) + key + payload for key, payload in pairs])


def unpack(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    end = 0
    while end < len(data):
        key_bytes, payload_bytes = _LENGTHS.unpack_from(data, end)
        start = end + _LENGTHS.size
        end = start + key_bytes + payload_bytes
        yield data[start : start + key_bytes], data[start + key_bytes : end]
