"""The shape of a CSV file: its separator, its header row and the columns that --by names."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.base.text import BOM
from cdcnet.formats._csv_rows import row_ends

_SEPARATORS = ",;\t|"
_SNIFFED_ROWS = 200
_KEY = re.compile(r"(.*?)(?::(text|number|date))?(?::(asc|desc))?", re.DOTALL)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    padded: bool = False  # a space follows each separator

    def split(self, data: bytes, final: bool = True) -> list[bytes]:
        """The whole rows that `data` starts with, each with its line end."""
        ends = row_ends(data, ord(self.delimiter), self.padded, final).tolist()
        return [data[start:end] for start, end in pairwise([0, *ends])]

    def cells(self, rows: Iterable[bytes], strict: bool = False) -> Iterator[list[str]]:
        if csv.field_size_limit() < MAX_RECORD_BYTES:
            csv.field_size_limit(MAX_RECORD_BYTES)
        texts = (row.decode(errors="surrogateescape") for row in rows)
        return csv.reader(
            texts, delimiter=self.delimiter, skipinitialspace=self.padded, strict=strict
        )


@dataclass(frozen=True)
class Key:
    column: int
    kind: str
    descending: bool
    by_position: bool = False


@dataclass(frozen=True)
class Table:
    dialect: Dialect
    names: list[str]  # none where there is no header
    header_bytes: int  # up to the first row of data
    rows: list[list[str]]  # the first rows of data


def _column(name: str, names: Sequence[str]) -> int | None:
    for normal in (str, lambda text: text.strip().casefold()):
        found = [index for index, known in enumerate(names) if normal(known) == normal(name)]
        if len(found) > 1:
            raise InputError(f"several columns are named {name!r}; give a position, from 1")
        if found:
            return found[0]
    return None


def _is_position(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 10


def _parts(text: str) -> tuple[str, str, bool]:
    match = _KEY.fullmatch(text)
    assert match
    return match[1], match[2] or "text", match[3] == "desc"


def resolve_key(text: str, names: Sequence[str]) -> Key:
    """COLUMN[:text|number|date][:desc]. A name comes before a position that looks the same."""
    name, kind, descending = (text, "text", False) if text in names else _parts(text)
    column = _column(name, names)
    if column is None and _is_position(name) and 1 <= int(name) <= (len(names) or int(name)):
        column = int(name) - 1
    if column is not None:
        return Key(column, kind, descending, name == str(column + 1))
    known = ", ".join(map(repr, names[:30])) or "none, as there is no header"
    legacy = any("\udc80" <= letter <= "\udcff" for letter in known + "".join(names))
    raise InputError(
        f"there is no column {name!r}; the names are {known}. "
        + (
            "The header is not UTF-8: name its encoding with --encoding"
            if legacy
            else "Use --by NAME[:text|number|date][:desc] or a position from 1; --delimiter and "
            "--header-row settle a header that was misread"
        )
    )


def _used_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _header_index(rows: list[list[str]], wanted: Sequence[str]) -> tuple[bool, int]:
    """Whether the header has the wanted names, and which row it is. Rows above it are a title."""
    widths = Counter(_used_width(row) for row in rows if _used_width(row))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    filled = [index for index, row in enumerate(rows) if _used_width(row)]
    full = [i for i in filled if len(rows[i]) >= usual and _used_width(rows[i]) >= min(usual, 2)]
    for index in full[:_SNIFFED_ROWS] + filled if wanted else ():
        cells = {cell.strip().casefold() for cell in rows[index]}
        if all({text.casefold(), _parts(text)[0].strip().casefold()} & cells for text in wanted):
            return True, index
    return False, next(iter(full), 0)


def _read_as(
    head: bytes, delimiter: str, header_row: int | None, wanted: Sequence[str]
) -> tuple[tuple[bool, bool, int], Table]:
    """The table under one separator, and how well that fits."""
    plain = Dialect(delimiter)
    later_cells = [row[1:] for row in plain.cells(plain.split(head)[:20]) if any(row[1:])]
    spaced = [row[0].startswith(" ") for row in later_cells]
    dialect = Dialect(delimiter, 2 * sum(spaced) > len(spaced))
    raw = dialect.split(head)
    rows = list(dialect.cells(raw[: _SNIFFED_ROWS + (header_row or 0)]))
    if rows and re.fullmatch(rb'"?sep=."?\s*', raw[0]) and header_row is None:
        rows[0] = []
    named, index = _header_index(rows, wanted) if header_row is None else (False, header_row - 1)
    names = rows[index] if 0 <= index < len(rows) else []
    width = len(names or next((row for row in rows if row), []))
    fitting = sum(_used_width(row) <= width <= len(row) for row in rows[max(index, 0) :])
    table = Table(dialect, names, sum(map(len, raw[: index + 1])), rows[index + 1 :])
    return (named, width > 1, fitting), table


def sniff(
    head: bytes, label: str, delimiter: str | None, header_row: int | None, by: Sequence[str]
) -> Table:
    """`head` is the start of a file in UTF-8, and ends with a line end if it is the whole file."""
    mark = len(BOM.encode()) if head.startswith(BOM.encode()) else 0
    head = head[mark:]
    if hint := re.match(rb'"?sep=([\t -~])"?\s*[\r\n]', head):  # Excel's own first line
        delimiter = delimiter or hint[1].decode()
    wanted = [text for text in by if not _is_position(_parts(text)[0])]
    readings = [_read_as(head, one, header_row, wanted) for one in delimiter or _SEPARATORS]
    best = max(fit for fit, _ in readings)
    tables = [table for fit, table in readings if fit == best]
    if best[1] and len(tables) > 1:
        raise InputError(
            f"{label} reads as well with {tables[0].dialect.delimiter!r} as with "
            f"{tables[1].dialect.delimiter!r} between its cells; say which with --delimiter"
        )
    table = tables[0]
    if head.strip() and header_row != 0 and not table.names:
        raise InputError(
            f"{label} has no header row in its first MiB; check --header-row, and look for a quote "
            "that is never closed"
        )
    return Table(table.dialect, table.names, table.header_bytes + mark, table.rows)
