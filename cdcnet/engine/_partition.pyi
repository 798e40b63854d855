from collections.abc import Sequence

from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.formats._records import Layout

class Assigner:
    def __init__(self, layout: Layout, splitters: Sequence[tuple[bytes, int]]) -> None: ...
    def assign(
        self,
        data: Buffer,
        lengths: Ints,
        positions: Ints | None = None,
        input_lengths: Ints | None = None,
    ) -> Assignment: ...

class Assignment:
    sizes: Ints
    records: Ints
    def payload_sizes(self, wanted: Bytes) -> Ints: ...
    def scatter(self, target: Bytes, keep: Bytes | None = None) -> Ints: ...
