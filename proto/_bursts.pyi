from collections.abc import Callable, Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from numpy.typing import NDArray

from cdcnet.base.arrays import Buffer

CLEAR_BYTES: int
TAG_BYTES: int
FRAGMENT_HEADER_BYTES: int
IS_FRAGMENT: int
IS_REPORT: int

class Sealer:
    number: int
    def __init__(self, cipher: AESGCM, me: int) -> None: ...
    def seal(self, plain: bytes) -> bytes: ...
    def seal_fragments(
        self,
        clock: int,
        round_number: int,
        group: int,
        message: Buffer,
        payload_bytes: int,
        first: int,
        end: int,
    ) -> list[bytes]: ...

class Inflow:
    open: dict[int, list[bytes | None]]
    unbegun: int
    frontier: tuple[int, int, int]
    newest: int
    received: int
    progress_at: float
    latest: tuple[int, float] | None
    before_latest: tuple[int, float] | None
    def __init__(self, groups: Sequence[int]) -> None: ...
    def begin(self, due: int, frontier: tuple[int, int, int]) -> None: ...

class Opener:
    arrived_bytes: float
    def __init__(
        self,
        cipher: AESGCM,
        inflows: dict[int, Inflow],
        receivers: dict[int, int],
        on_report: Callable[[int, int, bytes, float], None],
    ) -> None: ...
    def open(
        self, data: Buffer, bursts: NDArray[np.float64], now: float
    ) -> list[tuple[int, bytes]]: ...
