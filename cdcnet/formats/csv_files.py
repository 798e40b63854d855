"""From CSV files as people save them to one table of UTF-8 rows."""

import codecs
import json
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.base.text import detect_encoding
from cdcnet.formats import csv_values as values
from cdcnet.formats.base import InputFile, Options
from cdcnet.formats.csv_table import Table, resolve_key, sniff
from cdcnet.formats.lines import last_bytes
from cdcnet.specs.records import Extent, FormatSpec

_NOT_TEXT = {
    b"PK\3\4": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
}
_EVIDENCE_CELLS = 50_000


def read_tables(
    name: str, files: Sequence[InputFile], options: Options, scratch: Path
) -> tuple[FormatSpec, list[Extent]]:
    _check_options(options)
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter)
    delimiter = delimiter or ("\t" if name == "tsv" else None)
    extents: list[Extent] = []
    spec = FormatSpec(name, settings={"delimiter": ",", "names": "[]", "empty": ""})
    first_label, first_shape = "", None
    encodings = set()
    for file in files:
        encoding = _encoding(file, options.encoding)
        path = _as_utf8(file, encoding, scratch / f"utf8-{len(extents)}")
        size = path.stat().st_size
        with path.open("rb") as stream:
            head = stream.read(MIB)
        found = re.search(rb"\r\n?|\n", head)
        ended = last_bytes(path, size) in (b"", b"\r", b"\n")
        suffix = b"" if ended else found[0] if found else b"\n"
        head += suffix if size <= MIB else b""
        table = sniff(head, file.label, delimiter, options.header_row, options.by)
        start = min(table.header_bytes, size)
        extents.append(Extent(str(path), size, start, suffix if start < size else b""))
        if not (table.names or (options.header_row == 0 and table.rows)):
            continue
        encodings.add(encoding)
        shape = (table.names, table.dialect.delimiter)
        if first_shape is None:
            first_label, first_shape = file.label, shape
            settings = _settings(table, head, options, file.label)
            settings |= {} if encoding == "utf-8" else {"encoding": encoding}
            spec = FormatSpec(name, header=head[: table.header_bytes], settings=settings)
        elif shape != first_shape:
            raise InputError(
                f"{file.label} has another header or separator than {first_label}; sort them "
                "apart, or use --header-row 0 if they have no header"
            )
    if len(encodings) > 1:
        raise InputError(
            f"the files mix {' and '.join(sorted(encodings))}; save them in one encoding"
        )
    return spec, extents


def _check_options(options: Options) -> None:
    if options.delimiter is not None and not re.fullmatch(r"tab|\\t|[\t !#-~]", options.delimiter):
        raise InputError("--delimiter is one ASCII character other than a quote, or the word tab")
    if options.decimal not in (None, ".", ","):
        raise InputError("--decimal is . or ,")
    if options.date_order not in (None, "dmy", "mdy", "ymd"):
        raise InputError("--date-order is dmy, mdy or ymd")
    if (options.header_row or 0) < 0:
        raise InputError("--header-row counts from 1, and 0 means that there is no header")


def _encoding(file: InputFile, given: str | None) -> str:
    with file.path.open("rb") as stream:
        head = stream.read(4096)
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{file.label} is {kind}; save or unpack it as CSV first")
    detected = detect_encoding(head)
    if given is None:
        return detected
    try:
        "".encode(given), b"-".decode(given, "ignore")
    except (LookupError, ValueError):
        raise InputError(f"there is no encoding {given!r}; try utf-8, cp1252 or utf-16") from None
    encoding = codecs.lookup(given).name.removesuffix("-sig")
    # With the byte order spelled out, the mark stays in the header and is written back.
    return detected if detected.startswith(encoding) else encoding


def _as_utf8(file: InputFile, encoding: str, copy: Path) -> Path:
    if encoding == "utf-8":
        return file.path
    with file.path.open("rb") as source, copy.open("wb") as target:
        try:
            for text in codecs.iterdecode(iter(partial(source.read, MIB), b""), encoding):
                target.write(text.encode())
        except UnicodeError as error:
            raise InputError(
                f"{file.label} is not {encoding} ({error}); name its encoding with --encoding"
            ) from None
    return copy


def _settings(table: Table, head: bytes, options: Options, label: str) -> dict[str, str]:
    """The dialect, and how each column writes numbers and dates where its first rows show it."""
    settings = {"delimiter": table.dialect.delimiter, "names": json.dumps(table.names)}
    if table.dialect.padded:
        settings["padded"] = ""
    keys = [resolve_key(text, table.names) for text in options.by]
    for key in keys if options.header_row is None else ():
        name = table.names[key.column]
        if key.kind != "text" and key.by_position and values.is_number_or_date(name):
            raise InputError(
                f"{label} has {name!r} where a header would name the column; use --header-row 0 "
                "if it has no header, or give the header's row"
            )
    columns = {key.column for key in keys} or set(range(len(table.names or table.rows[0])))
    raw = table.dialect.split(head[table.header_bytes :])[: _EVIDENCE_CELLS // max(len(columns), 1)]
    rows = list(table.dialect.cells(raw))
    for column in columns:
        cells = [row[column] for row in rows if column < len(row) and len(row[column]) < 64]
        # Between commas, a point is a decimal mark unless the column shows otherwise.
        usual = "." if table.dialect.delimiter == "," and "," not in "".join(cells) else None
        if decimal := values.guess_decimal(cells) or usual:
            settings[f"decimal:{column}"] = decimal
        if order := values.guess_date_order(cells):
            settings[f"date_order:{column}"] = order
    return settings
