"""Benchmark records. Any range can be made alone, so each worker makes just what it holds."""

from collections.abc import Iterator

import numpy as np

from cdcnet.base.arrays import Bytes
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.formats._teragen import teragen
from cdcnet.formats.fixed import Fixed
from cdcnet.specs.records import FormatSpec

_TERAGEN_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_TERAGEN_INCREMENT = 0x4A696D47726179524950202020202001
_MODULUS = 1 << 128


def record_bytes(name: str) -> int:
    if name.partition(":")[0] not in ("kv16", "terasort", "fixed"):
        raise InputError(f"cannot generate {name} records; choose kv16, terasort or fixed:...")
    return Fixed(FormatSpec(name)).record_bytes


def generate(name: str, seed: int, start: int, end: int) -> Iterator[Bytes]:
    """The bytes between two record boundaries. For terasort, a seed skips 2^64 records."""
    size = record_bytes(name)
    step = max(1, MIB // size) * size
    for offset in range(start, end, step):
        length = min(step, end - offset)
        if name == "terasort":
            state = _teragen_state((seed << 64) + offset // size)
            yield teragen(
                state, _TERAGEN_MULTIPLIER, _TERAGEN_INCREMENT, offset // size, length // size
            )
        else:
            skipped = offset % 8
            words = np.random.PCG64(seed).advance(offset // 8).random_raw(length // 8 + 2)
            yield words.astype("<u8", copy=False).view(np.uint8)[skipped : skipped + length]


def _teragen_state(steps: int) -> int:
    """The geometric series c(a^n - 1)/(a - 1), with the modulus widened so that it divides."""
    divisor = _TERAGEN_MULTIPLIER - 1
    series = (pow(_TERAGEN_MULTIPLIER, steps, _MODULUS * divisor) - 1) // divisor
    return _TERAGEN_INCREMENT * series % _MODULUS


def check_seed(seed: int) -> int:
    if not 0 <= seed < 1 << 60:
        raise InputError("--seed is from 0 to 2^60 - 1")
    return seed
