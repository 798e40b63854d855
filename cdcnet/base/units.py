"""Sizes and rates, as people write them."""

import re
from decimal import Decimal

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIN_MEMORY_BYTES

_QUANTITY = re.compile(r"\s*(\d{1,20}(?:\.\d{1,20})?)\s*(?:([kmgt])(i?))?([a-z/]*)\s*", re.I | re.A)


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
        raise InputError(f"{size!r} is not a size; write it like 240MB, 1.2GB or 64MiB")
    return parsed


def parse_memory(size: str | int) -> int:
    parsed = parse_size(size)
    if parsed < MIN_MEMORY_BYTES:
        raise InputError(f"--memory is {show_size(MIN_MEMORY_BYTES)} or more, not {size}")
    return parsed


def parse_rate(rate: str | int) -> int:
    """Bits per second."""
    parsed = rate if isinstance(rate, int) else _parse(rate, {"bit", "bit/s"})
    if parsed is None or not 1000 <= parsed < 1 << 50:
        raise InputError(f"{rate!r} is not a rate of 1kbit or more; write it like 100mbit or 1gbit")
    return parsed


def show_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
