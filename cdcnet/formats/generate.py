"""Benchmark records. Any range can be made alone, so each worker makes just what it holds."""

import numpy as np

from cdcnet.base.arrays import Bytes
from cdcnet.formats._teragen import teragen

TERAGEN_RECORD_BYTES = 100
_TERAGEN_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_TERAGEN_INCREMENT = 0x4A696D47726179524950202020202001
_MODULUS = 1 << 128


def teragen_records(seed: int, start: int, length: int) -> Bytes:
    """TeraGen's output from byte `start`, where a record starts. A seed skips 2^64 records."""
    first, count = start // TERAGEN_RECORD_BYTES, length // TERAGEN_RECORD_BYTES
    state = _teragen_state((seed << 64) + first)
    return teragen(state, _TERAGEN_MULTIPLIER, _TERAGEN_INCREMENT, first, count)


def random_bytes(seed: int, start: int, length: int) -> Bytes:
    skipped = start % 8
    words = np.random.PCG64(seed).advance(start // 8).random_raw(length // 8 + 2)
    return words.astype("<u8", copy=False).view(np.uint8)[skipped : skipped + length]


def _teragen_state(steps: int) -> int:
    """The geometric series c(a^n - 1)/(a - 1), with the modulus widened so that it divides."""
    divisor = _TERAGEN_MULTIPLIER - 1
    series = (pow(_TERAGEN_MULTIPLIER, steps, _MODULUS * divisor) - 1) // divisor
    return _TERAGEN_INCREMENT * series % _MODULUS
