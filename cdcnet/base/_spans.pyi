from collections.abc import Sequence

from cdcnet.base.arrays import Buffer, Bytes, Ints

class Spans:
    count: int
    total_bytes: int
    writable: bool
    def __init__(
        self,
        buffers: Sequence[Buffer],
        offsets: Ints | None = None,
        lengths: Ints | None = None,
        which: Ints | None = None,
    ) -> None: ...
    def lengths(self) -> Ints: ...
    def as_bytes(self) -> list[bytes]: ...
    def strings(self) -> list[str]: ...

def copy(source: Spans, target: Spans) -> None: ...
def gather(source: Spans) -> Bytes: ...
