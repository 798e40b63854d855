"""Records of any size with a key of any size: two little-endian 32-bit lengths, then both."""

import struct
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from cdcnet.base.arrays import Buffer, Ints, view_of
from cdcnet.formats._records import Layout

LAYOUT = Layout("keyed")
_LENGTHS = struct.Struct("<II")


def pack(pairs: Iterable[tuple[bytes, bytes]]) -> bytes:
    lengths = _LENGTHS.pack
    return b"".join([lengths(len(key), len(payload)) + key + payload for key, payload in pairs])


def split(data: Buffer, counts_before: Ints) -> list[memoryview]:
    """Cut the records where so many have gone before."""
    cuts, view = np.append(0, LAYOUT.ends(data))[counts_before].tolist(), view_of(data)
    return [view[start:stop] for start, stop in pairwise(cuts)]


def unpack(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    end = 0
    while end < len(data):
        key_bytes, payload_bytes = _LENGTHS.unpack_from(data, end)
        start = end + _LENGTHS.size
        end = start + key_bytes + payload_bytes
        yield data[start : start + key_bytes], data[start + key_bytes : end]
