"""Sizes, rates, weights and r, as people write them."""

import re
from decimal import Decimal
from fractions import Fraction

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_R_DENOMINATOR, MAX_WEIGHT, MIN_MEMORY_BYTES, WEIGHT_STEPS

_QUANTITY = re.compile(r"\s*(\d{1,20}(?:\.\d{1,20})?)\s*(?:([kmgt])(i?))?([a-z/]*)\s*", re.I | re.A)
_NUMBER = re.compile(r"\d{1,9}(\.\d{0,20}|/[1-9]\d{0,8})?|\.\d{1,20}", re.ASCII)


def _parse(text: str, units: set[str]) -> int | None:
    match = _QUANTITY.fullmatch(text)
    if not match or match[4].lower() not in units:
        return None
    power = "kmgt".index(match[2].lower()) + 1 if match[2] else 0
    return int(Decimal(match[1]) * (1024 if match[3] else 1000) ** power)


def parse_size(size: str | int) -> int:
    """Bytes. MB is 10^6 and MiB is 2^20."""
    parsed = _parse(str(size), {"", "b"})
    if parsed is None or parsed >= 1 << 60:
        raise InputError(f"{size!r} is not a size", "write it like 240MB, 1.2GB or 64MiB")
    return parsed


def parse_memory(size: str | int) -> int:
    parsed = parse_size(size)
    if parsed < MIN_MEMORY_BYTES:
        raise InputError(f"--memory is {show_size(MIN_MEMORY_BYTES)} or more, not {size}")
    return parsed


def parse_rate(rate: str | int) -> int:
    """Bits per second."""
    parsed = rate if isinstance(rate, int) else _parse(str(rate), {"bit", "bit/s"})
    if parsed is None or not 1000 <= parsed < 1 << 50:
        raise InputError(
            f"{rate!r} is not a rate of 1kbit or more", "write it like 100mbit or 1gbit"
        )
    return parsed


def _fraction(number: object) -> Fraction | None:
    text = str(number).strip()
    return Fraction(text) if _NUMBER.fullmatch(text) else None


def parse_r(r: object) -> int | float:
    """An int when it is whole. 5.333 is taken for 16/3."""
    if (parsed := _fraction(r)) is None:
        raise InputError(f"--r is a number like 3 or 2.5, up to the number of workers, not {r!r}")
    parsed = parsed.limit_denominator(MAX_R_DENOMINATOR)
    return int(parsed) if parsed.denominator == 1 else float(parsed)


def show_r(r: float) -> str:
    return f"{r:.5g}" if isinstance(r, float) else str(r)


def parse_weight(weight: object) -> Fraction:
    parsed = _fraction(weight)
    if parsed is None or not Fraction(1, WEIGHT_STEPS) <= parsed <= MAX_WEIGHT:
        raise InputError(
            f"a weight is a number from 0.001 to {MAX_WEIGHT:,}, like 2 or 0.5, not {weight!r}"
        )
    return parsed.limit_denominator(WEIGHT_STEPS)


def show_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
