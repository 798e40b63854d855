"""CSV and TSV. Rows travel as they are, beside a key made from their cells."""

import codecs
import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import msgspec
import numpy as np

from cdcnet.base.arrays import Buffer, Ints
from cdcnet.base.errors import BadRecordError
from cdcnet.base.limits import MAX_RECORD_BYTES, MIB
from cdcnet.formats import csv_values as values
from cdcnet.formats import keyed
from cdcnet.formats._csv_rows import row_ends
from cdcnet.formats.base import Division, InputFile, Options
from cdcnet.formats.csv_files import read_tables
from cdcnet.formats.csv_table import Dialect, Key, resolve_key
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.lines import lines_starting_in
from cdcnet.formats.stream import RecordStream, refuse_long_records
from cdcnet.specs.dataset import Contents
from cdcnet.specs.records import LONG_RECORD_BYTES, Extent, FormatSpec, LongRecords

_LINE_END = re.compile(rb"\r\n?|\n")
_PRESENT, _ABSENT = b"\1", b"\2"


class Csv(RecordStream):
    names: ClassVar = {"csv": (".csv",), "tsv": (".tsv", ".tab")}
    options = ("reverse", "by", "encoding", "delimiter", "decimal", "date_order", "header_row")
    layout = keyed.LAYOUT
    expansion = 3

    def __init__(self, spec: FormatSpec) -> None:
        super().__init__(spec)
        self._dialect = Dialect(spec.settings["delimiter"], "padded" in spec.settings)
        # Spreadsheets save a blank row as a run of separators.
        self._blank_bytes = b" \t\r\n" + self._dialect.delimiter.encode()
        self._names: list[str] = json.loads(spec.settings["names"])
        empty = "empty" in spec.settings
        self._keys = [] if empty else [resolve_key(text, self._names) for text in spec.by]
        self._encoders = [self._encoder(key) for key in self._keys]

    @classmethod
    def inspect(
        cls, name: str, files: Sequence[InputFile], options: Options, scratch: Path
    ) -> tuple[FormatSpec, list[Extent]]:
        return read_tables(name, files, options, scratch)

    def ordered(self, options: Options) -> FormatSpec:
        given = {"decimal": options.decimal, "date_order": options.date_order}
        settings = self.spec.settings | {name: value for name, value in given.items() if value}
        return msgspec.structs.replace(super().ordered(options), settings=settings)

    def divide(self, reader: ExtentReader, targets: Ints) -> Division:
        """Only a scan from the top can tell a row's end from a line end inside quotes."""
        cuts, done = np.zeros_like(targets), int(np.searchsorted(targets, 0, "right"))
        long_records = LongRecords()
        for start, end in zip(reader.starts, reader.starts[1:], strict=False):
            step = MIB
            while start < end:
                final = start + step >= end
                data = memoryview(reader.read(start, min(step, end - start)))
                ends = start + self._row_ends(data, final, start)
                if not len(ends) and final:
                    raise BadRecordError("a quote opens in this row and is never closed", start)
                if len(ends):
                    lengths = np.diff(ends, prepend=start)
                    for length in lengths[lengths >= LONG_RECORD_BYTES].tolist():
                        long_records = long_records.plus(length)
                    reached = int(np.searchsorted(targets, ends[-1], "right"))
                    cuts[done:reached] = ends[np.searchsorted(ends, targets[done:reached])]
                    start, done = int(ends[-1]), reached
                step = MIB if len(ends) else step * 2
        return Division(cuts, long_records)

    def whole_bytes(self, data: memoryview, final: bool) -> int:
        return int(self._row_ends(data, final, 0).max(initial=0))

    def sample(self, reader: ExtentReader, window: range, file: range) -> tuple[int, Buffer]:
        """A line start may lie inside quotes. Rows that make no sense are left out of a sample."""
        start, data = lines_starting_in(reader, window, file, _LINE_END)
        pairs = []
        for row in self._dialect.split(bytes(data)):
            try:
                pairs += [(self._key(cells), row) for _, _, cells in self._parse([row])]
            except (ValueError, BadRecordError, csv.Error):
                continue
        return start, keyed.pack(pairs)

    def keyed(self, piece: Buffer) -> Buffer:
        pairs = []
        for offset, row, cells in self._parse(self._dialect.split(bytes(piece))):
            try:
                pairs.append((self._key(cells), row))
            except ValueError as error:
                raise BadRecordError(str(error), offset) from None
        return keyed.pack(pairs)

    def unkeyed(self, data: Buffer) -> Buffer:
        return keyed.payloads(data)

    def records(self, piece: bytes) -> Sequence[Any]:
        rows = [cells for _, _, cells in self._parse(self._dialect.split(piece))]
        if not self._names:
            return rows
        padding = [""] * len(self._names)
        return [dict(zip(self._names, cells + padding, strict=False)) for cells in rows]

    @property
    def is_bare(self) -> bool:
        return super().is_bare and "encoding" not in self.spec.settings

    def encoded(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        if "encoding" not in self.spec.settings:
            return iter(chunks)
        return codecs.iterencode(codecs.iterdecode(chunks, "utf-8"), self.spec.settings["encoding"])

    @classmethod
    def in_place(cls, name: str, stored: Contents, options: Options) -> FormatSpec | None:
        if (options.encoding, options.delimiter, options.header_row) != (None, None, None):
            return None  # rows may end elsewhere than they did for `put`
        return super().in_place(name, stored, options)

    def options_for_copy(self, options: Options) -> Options:
        keeps_no_header = not self._names and options.header_row is None
        return replace(
            super().options_for_copy(options),
            encoding=options.encoding or self.spec.settings.get("encoding"),
            delimiter=options.delimiter or self._dialect.delimiter,
            header_row=0 if keeps_no_header else options.header_row,
        )

    def _row_ends(self, data: memoryview, final: bool, position: int) -> Ints:
        ends = row_ends(data, ord(self._dialect.delimiter), self._dialect.padded, final)
        if len(data) > MAX_RECORD_BYTES:
            refuse_long_records(ends, len(data), position)
        return ends

    def _parse(self, rows: list[bytes]) -> Iterator[tuple[int, bytes, list[str]]]:
        """The offset, bytes and cells of each row that is not blank."""
        offset, width = 0, len(self._names)
        for row, cells in zip(rows, self._dialect.cells(rows), strict=False):
            if width and len(cells) > width and "".join(cells[width:]).strip():
                raise BadRecordError(
                    f"the row has {len(cells)} cells and the header {width}; quote the cells that "
                    "hold a separator, or set --delimiter or --header-row",
                    offset,
                )
            if b'"' in row and row.count(b"\n") > 1:
                self._refuse_stray_quote(row, offset)
            if row.strip(self._blank_bytes):
                yield offset, row, cells
            offset += len(row)

    def _refuse_stray_quote(self, row: bytes, offset: int) -> None:
        """Such a quote would glue the rows after it to this one, and they would sort with it."""
        try:
            next(self._dialect.cells([row], strict=True))
        except csv.Error:
            raise BadRecordError(
                "a quote opens in this row and closes inside a later one; close it, or double it",
                offset,
            ) from None

    def _encoder(self, key: Key) -> values.Encoder:
        def setting(name: str) -> str | None:
            return self.spec.settings.get(name) or self.spec.settings.get(f"{name}:{key.column}")

        if key.kind == "number":
            return values.number_encoder(setting("decimal"))
        if key.kind == "date":
            return lru_cache(maxsize=4096)(values.date_encoder(setting("date_order")))
        return values.text_key

    def _key(self, cells: list[str]) -> bytes:
        keys, encoders = self._keys, self._encoders
        if not keys:
            keys = [Key(column, "text", False) for column in range(len(self._names or cells))]
            encoders = [values.text_key] * len(keys)
        parts = []
        for key, encode in zip(keys, encoders, strict=True):
            cell = cells[key.column] if key.column < len(cells) else ""
            try:
                part = encode(cell)
            except ValueError as error:
                column = repr(self._names[key.column]) if self._names else key.column + 1
                raise ValueError(f"{cell[:60]!r} in column {column} {error}") from None
            if part is None:
                parts.append(_ABSENT)
            elif key.descending != self.spec.reverse:
                parts.append(_PRESENT + part.translate(values.INVERT))
            else:
                parts.append(_PRESENT + part)
        return b"".join(parts)
