from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Ints

UNIT_BYTES: int

def entries(units: Spans, piece: Spans, position: int, first: int, line_end: bytes) -> Bytes: ...
def read(table: Ints, files: Ints, rows: Ints, record_bytes: int) -> tuple[Bytes, Ints, Ints]: ...
