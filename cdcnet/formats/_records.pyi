from typing import Literal

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Ints

class Layout:
    size: int
    def __init__(
        self,
        framing: Literal["fixed", "lines", "keyed"],
        size: int = 0,
        key_offset: int = 0,
        key_length: int = 0,
        *,
        little_endian: bool = False,
        descending: bool = False,
    ) -> None: ...
    def count(self, spans: Spans) -> Ints: ...
    def ends(self, data: Buffer) -> Ints: ...
    def chunks(self, data: Buffer, least_bytes: int) -> tuple[Ints, Ints]: ...
    def starts_whole(self, data: Buffer) -> bool: ...
    def key(self, data: Buffer) -> bytes: ...
    def compare(self, left: bytes, right: bytes) -> int: ...

class Tally:
    records: int
    size: int
    checksum: int
    ordered: bool
    first_key: bytes | None
    last_key: bytes | None
    def __init__(self, layout: Layout, *, zlib: bool = False) -> None: ...
    def add(self, data: Buffer) -> None: ...
    def extend(self, later: Tally) -> None: ...
