from collections.abc import Sequence

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Ints

UNIT_BYTES: int

class Maps:
    def __init__(self, descriptors: Sequence[int]) -> None: ...

def entries(units: Spans, piece: Spans, position: int, first: int, line_end: bytes) -> Bytes: ...
def read(
    table: Ints, maps: Maps, files: Ints, rows: Ints, record_bytes: int
) -> tuple[Bytes, Ints, Ints]: ...
