"""How a CSV table is described once it has only some of its columns."""

import json
import re
from collections.abc import Sequence

import msgspec

from cdcnet.formats.csv.dialect import WHITESPACE, Dialect
from cdcnet.formats.text.files import UTF8_BOM
from cdcnet.model.records import FormatSpec

_OF_A_COLUMN = re.compile(r"(decimal|date_orders?):(\d+)")
# The narrow rows have no comments between them, and each has every cell.
_OUTDATED = ("comment", "row_names", "short_rows", "first_short_row")


def _header_row(names: Sequence[str], dialect: Dialect) -> str:
    separator = " " if dialect.delimiter == WHITESPACE else dialect.delimiter
    special = {*separator, *dialect.quote, *dialect.escape, *"\t\r\n"}

    def cell(name: str) -> str:
        if not dialect.quote or (name.strip(" ") == name != "" and special.isdisjoint(name)):
            return name
        escape = dialect.escape or dialect.quote
        text = "".join(escape * (letter in (dialect.quote, escape)) + letter for letter in name)
        return dialect.quote + text + dialect.quote

    return (separator + " " * dialect.padded).join(map(cell, names))


def narrowed(spec: FormatSpec, names: Sequence[str], kept: Sequence[int]) -> FormatSpec:
    """The header is written anew, without any lines above it."""
    settings = {}
    for name, text in spec.settings.items():
        if not (match := _OF_A_COLUMN.fullmatch(name)):
            settings[name] = text
        elif int(match[2]) in kept:
            settings[f"{match[1]}:{kept.index(int(match[2]))}"] = text
    settings = {name: text for name, text in settings.items() if name not in _OUTDATED}
    header = UTF8_BOM if spec.header.startswith(UTF8_BOM) else b""
    if names:
        kept_names = [names[column] for column in kept]
        line_end = spec.header[len(spec.header.rstrip(b"\r\n")) :][:2]
        row = _header_row(kept_names, Dialect.of(settings)).encode(errors="surrogateescape")
        header += row + (line_end if line_end == b"\r\n" else line_end[:1] or b"\n")
        settings |= {"names": json.dumps(kept_names), "header_line": "1", "header_row": "1"}
    else:
        settings |= dict.fromkeys(("usual_width", "widest"), str(len(kept)))
    return msgspec.structs.replace(spec, header=header, settings=settings)
