from collections.abc import Sequence

from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.formats._records import Layout

class Partitioner:
    def __init__(self, layout: Layout, splitters: Sequence[tuple[bytes, int]]) -> None: ...
    def split(
        self,
        data: Buffer,
        position: int,
        input_bytes: int,
        keep: Bytes,
        target: Bytes,
        lengths: Ints,
    ) -> int: ...
    def deal(self, data: Buffer, lengths: Ints, target: Bytes) -> tuple[Ints, Ints]: ...
