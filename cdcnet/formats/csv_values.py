"""Cells as keys: bytes that order as the text, number or date does, and that no key starts with."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta

Encoder = Callable[[str], bytes | None]  # None for a missing value; ValueError for a bad one

INVERT = bytes(range(255, -1, -1))
_MISSING = {"", "nan", "-nan", "+nan", "nat", "na", "n/a", "#n/a", "null", "none", "<na>", "\\n"}


def text_key(cell: str) -> bytes | None:
    try:
        return cell.encode().replace(b"\0", b"\0\xff") + b"\0\0" if cell else None
    except UnicodeEncodeError:
        raise ValueError(
            "is not UTF-8; name the file's encoding with --encoding, such as cp1252"
        ) from None


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    group = rf"[{other} \u00a0\u202f\u2009'\u2019]"
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}"
    return re.compile(
        rf"(?=[{mark}]?[0-9])({whole})(?:[{mark}]([0-9]*))?(?:[eE]([-+]?[0-9]{{1,8}}))?"
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_CURRENCY = r"\s*[$\u00a3\u00a5\u20ac\u20b9]?\s*"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<before>[-+]?){_CURRENCY}(?P<sign>[-+]?)(?P<number>.{{1,400}}?){_CURRENCY}"
    r"(?P<percent>%?)(?P<after>-?)(?(open)\))"
)
_INFINITE = {"inf", "infinity", "\u221e"}
_NOT_DIGITS = re.compile("[^0-9]")


def _magnitude_key(match: re.Match[str], negative: bool, scale: int) -> bytes:
    """A class, an exponent and the digits: exact for numbers that no float can tell apart."""
    whole = match[1] if match[1].isdigit() else _NOT_DIGITS.sub("", match[1])
    digits = whole + (match[2] or "")
    significant = digits.lstrip("0")
    if not significant:
        return b"\3"
    exponent = len(whole) - len(digits) + len(significant) + int(match[3] or 0) + scale
    key = (exponent + (1 << 31)).to_bytes(4) + significant.rstrip("0").encode() + b"\0"
    return b"\2" + key.translate(INVERT) if negative else b"\4" + key


def _number_readings(cell: str, marks: str) -> dict[str, bytes]:
    """The key under each decimal mark that can read the cell."""
    negative, scale = cell.startswith("-"), 0
    body = cell[negative:]
    if not (body[:1].isdigit() and body[-1].isdigit()):
        dressed = _DRESSED.fullmatch(cell.replace("\u2212", "-")) if len(cell) < 400 else None
        if not dressed:
            return {}
        signs = "".join(dressed[part] or "" for part in ("open", "before", "sign", "after"))
        if len(signs) > 1:
            return {}
        negative, body = signs in ("-", "("), dressed["number"]
        scale = -2 if dressed["percent"] else 0
        if body.lower() in _INFINITE:
            return dict.fromkeys(marks, b"\1" if negative else b"\5")
    matches = ((mark, _NUMBERS[mark].fullmatch(body)) for mark in marks)
    return {mark: _magnitude_key(match, negative, scale) for mark, match in matches if match}


_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ] ?(?P<c>\d{1,4})"
    r"(?:(?:,? |t)(?P<hour>\d{1,2}):(?P<rest>\d\d(?::\d\d(?:[.,]\d{1,9})?)?)"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)
_EPOCH = datetime(1, 1, 1, tzinfo=UTC)
_TWO_DIGIT_PIVOT = 69  # as in POSIX strptime


def _moment_key(text: str) -> bytes:
    moment = datetime.fromisoformat(text)
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    return (since // timedelta(microseconds=1) + (1 << 62)).to_bytes(8)


def _iso_text(match: re.Match[str], order: str) -> str:
    parts = dict(zip(order, match.group("a", "b", "c"), strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < _TWO_DIGIT_PIVOT else 1900
    elif len(parts["y"]) != 4:
        raise ValueError
    month, hour = _MONTH_NUMBERS.get(parts["m"]) or int(parts["m"]), int(match["hour"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (match["half"] == "pm")
    zone = match["zone"] if match["zone"] and match["zone"][0] in "+-" else ""
    return f"{year:04}-{month:02}-{int(parts['d']):02}T{hour:02}:{match['rest'] or '00'}{zone}"


def _date_readings(cell: str, orders: Iterable[str]) -> dict[str, bytes]:
    """The key under each order of day, month and year that can read the cell."""
    try:
        return dict.fromkeys(orders, _moment_key(cell))
    except ValueError:
        match = _DATE.fullmatch(" ".join(cell.lower().split()))
    if not match:
        return {}
    evident = (
        "mdy" if match["a"].isalpha() else "ymd" if len(match["a"]) == 4
        else "dmy" if match["b"].isalpha() else None
    )  # fmt: skip
    readings = {}
    for order in orders:
        try:
            readings[order] = _moment_key(_iso_text(match, evident or order))
        except ValueError:
            continue
    return readings


def _encoder(readings: Callable[[str], dict[str, bytes]], bad: str, ambiguous: str) -> Encoder:
    def encode(cell: str) -> bytes | None:
        cell = cell.strip()
        keys = set(readings(cell).values())
        if len(keys) == 1:
            return keys.pop()
        if cell.lower() in _MISSING:
            return None
        raise ValueError(ambiguous if keys else bad)

    return encode


def number_encoder(decimal: str | None) -> Encoder:
    """With no mark settled, a cell must mean the same under both."""
    marks = decimal or ".,"
    return _encoder(
        lambda cell: _number_readings(cell, marks),
        "is not a number"
        + (f" with {decimal!r} as its decimal mark" if decimal else "")
        + "; correct it, set --decimal, or sort the column as :text",
        "could have a decimal mark or a thousands separator; say which with --decimal . or ,",
    )


def date_encoder(order: str | None) -> Encoder:
    orders = (order,) if order else ("dmy", "mdy")
    return _encoder(
        lambda cell: _date_readings(cell, orders),
        "is not a date"
        + (f" in the order {order}" if order else "")
        + "; correct it, set --date-order, or sort the column as :text",
        "could have the day or the month first; say which with --date-order dmy or mdy",
    )


def _first_evidence(readings: Iterable[dict[str, bytes]]) -> str | None:
    return next((next(iter(found)) for found in readings if len(found) == 1), None)


def guess_decimal(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that only one mark can read."""
    return _first_evidence(_number_readings(cell.strip(), ".,") for cell in cells)


def guess_date_order(cells: Iterable[str]) -> str | None:
    return _first_evidence(_date_readings(cell.strip(), ("dmy", "mdy")) for cell in cells)


def is_number_or_date(cell: str) -> bool:
    return bool(
        _number_readings(cell.strip(), ".,") or _date_readings(cell.strip(), ("dmy", "mdy"))
    )
