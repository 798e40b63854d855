"""Text as editors save it, and users' text on its way to a terminal or a log."""

import codecs
import logging
from collections.abc import Iterable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
BOM = "\ufeff"
PRINTED_LOGGER = "cdcnet.printed"  # gets what a user's job has printed


def detect_encoding(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show. Decoding keeps the byte-order mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: separators, digits and line ends leave every other byte zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 4, 1) and min(even, odd) * 8 < max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def printable(text: str, keep: str = "") -> str:
    """Escape control characters, so that a name cannot move the cursor or forge a log line."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def warn(notes: Iterable[str]) -> None:
    """Tell the user, where there is no report to carry the notes."""
    for note in notes:
        logging.getLogger("cdcnet").warning("%s", note)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
