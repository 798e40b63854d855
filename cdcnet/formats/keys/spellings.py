"""Rare spellings, rewritten as the usual ones that the kernel reads.

Each function takes a cell and a reading. It returns None if that cannot read the cell.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache

_MISSING = {"", "nan", "-nan", "+nan", "nat", "na", "n/a", "#n/a", "null", "none", "<na>", "\\n"}
_LONGEST_CELL = 400


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    group = rf"[{other} \u00a0\u202f\u2009'\u2019]"
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}"
    return re.compile(
        rf"(?=[{mark}]?[0-9])({whole})(?:[{mark}]([0-9]*))?(?:[eE]([-+]?[0-9]{{1,8}}))?"
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_CURRENCY = r"\s*[$\u00a3\u00a5\u20ac\u20b9]?\s*"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<before>[-+]?){_CURRENCY}(?P<sign>[-+]?)(?P<number>.+?){_CURRENCY}"
    r"(?P<percent>%?)(?P<after>-?)(?(open)\))"
)
_INFINITE = {"inf", "infinity", "\u221e"}
_NOT_DIGITS = re.compile("[^0-9]")


def _number(cell: str, mark: str) -> str | None:
    """With no mark at all, so that it means the same under every reading."""
    dressed = _DRESSED.fullmatch(cell.replace("\u2212", "-"))
    if not dressed:
        return None
    signs = "".join(dressed[part] or "" for part in ("open", "before", "sign", "after"))
    sign = "-" if signs in ("-", "(") else ""
    if len(signs) > 1:
        return None
    if dressed["number"].lower() in _INFINITE:
        return f"{sign}inf"
    if not (match := _NUMBERS[mark].fullmatch(dressed["number"])):
        return None
    whole, fraction, exponent = match.groups("")
    scale = int(exponent or 0) - len(fraction) - (2 if dressed["percent"] else 0)
    return f"{sign}{_NOT_DIGITS.sub('', whole)}{fraction}e{scale}"


_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = r"(?P<hour>\d{1,2})(?::(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?)|(?= ?[ap]m)) ?(?P<half>[ap]m)?"
_ZONE = r" ?(?:z|utc|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
_MONTH = r"(?P<b>\d{1,2}|[a-z]{3,9})"
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        # Three parts in any order. A web server's log has a colon before the time.
        rf"{_WEEKDAY}(?P<a>\d{{1,4}}|[a-z]{{3,9}})(?:st|nd|rd|th)?(?:[-/. ]|\. ) ?{_MONTH}"
        rf"(?:st|nd|rd|th)?[-/., ] ?(?P<c>\d{{1,4}})(?:(?:,? |t|:){_CLOCK}{_ZONE})?",
        # As `date` and C's asctime print it.
        rf"{_WEEKDAY}(?P<a>[a-z]{{3}}) {_MONTH} {_CLOCK}{_ZONE} (?P<c>\d{{4}})",
    )
]
_WHOLE_MONTHS = [
    re.compile(pattern, re.ASCII)
    for pattern in (rf"(?P<year>\d{{4}})(?:[-/ ]{_MONTH})?", rf"{_MONTH}[-/ ](?P<year>\d{{4}})")
]
# A day with a zone, as XML Schema has it, and a moment with no marks between its parts.
_TIGHT_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)(?:z|(?P<zone>[-+]\d\d:\d\d))",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)[t_ ]?(?P<hour>\d\d)(?P<minute>\d\d)"
        rf"(?:(?P<second>\d\d)(?:[.,](?P<fraction>\d+)|(?P<thousandths>\d{{3}}))?)?{_ZONE}",
    )
]
# Python takes any one character for the T, also the sign of a zone or a digit.
_ISO_START = re.compile(r"\d{4}-?(?:\d\d-?\d\d|w\d\d(?:-?\d)?)(?:[^\d+]|$)", re.ASCII)
_TIME = re.compile(_CLOCK, re.ASCII)
_TWO_DIGIT_PIVOT = 69  # as in POSIX strptime


def _month(text: str) -> int:
    return _MONTH_NUMBERS.get(text) or int(text)


def _clock(match: re.Match[str]) -> str:
    hour = int(match["hour"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    return f"{hour}:{match['rest'] or '00'}"


def _date_of_parts(match: re.Match[str], order: str) -> str:
    if match["a"].isalpha():
        order = "mdy"
    elif len(match["a"]) == 4:
        order = "ymd"
    elif match["b"].isalpha():
        order = "dmy"
    parts = dict(zip(order, match.group("a", "b", "c"), strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < _TWO_DIGIT_PIVOT else 1900
    elif len(parts["y"]) != 4:
        raise ValueError
    return f"{year:04}-{_month(parts['m'])}-{int(parts['d'])} {_clock(match)}{match['zone'] or ''}"


def _date_of_tight_parts(match: re.Match[str]) -> str:
    part = defaultdict(str, match.groupdict(""))
    clock = ":".join(part[name] or "00" for name in ("hour", "minute", "second"))
    fraction = part["fraction"] or part["thousandths"] or "0"
    return f"{part['year']}-{part['month']}-{part['day']} {clock}.{fraction}{part['zone']}"


def _date(cell: str, order: str) -> str | None:
    text = " ".join(cell.removeprefix("[").removesuffix("]").lower().split())
    for pattern in _DATES:
        if match := pattern.fullmatch(text):
            return _date_of_parts(match, order)
    for pattern in _WHOLE_MONTHS:
        if match := pattern.fullmatch(text):
            return f"{match['year']}-{_month(match['b'] or '1')}-1"
    for pattern in _TIGHT_DATES:
        if match := pattern.fullmatch(text):
            return _date_of_tight_parts(match)
    if not _ISO_START.match(text):
        return None
    # The rest of ISO 8601, such as weeks. Python keeps only six digits of a fraction.
    moment = datetime.fromisoformat(text.upper())
    moment = moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC).replace(tzinfo=None)
    further = re.search(r"[.,]\d{6}(\d+)", text)
    return moment.isoformat(timespec="microseconds") + (further[1] if further else "")


def _time(cell: str, reading: str) -> str | None:
    match = _TIME.fullmatch(cell.lower())
    return match and _clock(match)


_RESPELL: dict[str, Callable[[str, str], str | None]] = {
    "number": _number,
    "date": _date,
    "time": _time,
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


@lru_cache(maxsize=1 << 14)
def _respell_short(kind: str, reading: str, cell: str) -> str | None:
    if is_missing(cell):
        return ""
    try:
        return _RESPELL[kind](cell.strip(), reading)
    except (ValueError, OverflowError):
        return None


def respell(kind: str, reading: str, cell: str) -> str | None:
    """Empty for a missing value."""
    if kind not in _RESPELL:
        return None
    return _respell_short(kind, reading, cell) if len(cell) <= _LONGEST_CELL else None
