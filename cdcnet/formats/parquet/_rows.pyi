from typing import TypeAlias

from cdcnet.base.arrays import Buffer, Bytes, Ints

_Column: TypeAlias = tuple[Bytes, int, Ints | None, Bytes | None]

def pack(columns: list[_Column], rows: int) -> tuple[Bytes, Ints]: ...
def unpack(data: Buffer, widths: list[int]) -> tuple[list[_Column], Ints]: ...
