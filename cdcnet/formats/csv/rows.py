"""A CSV file whose dialect and header are known: its rows, their keys, and where it can be cut."""

import re
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Buffer, Bytes, Ints, first, starts_of
from cdcnet.base.errors import BadRecordError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.base.threads import ONE_THREAD
from cdcnet.formats import _keyed, keys
from cdcnet.formats.codec import Division, TableCodec
from cdcnet.formats.csv._scan import Scanned, Trait
from cdcnet.formats.csv.dialect import scanner_of, split_rows
from cdcnet.formats.keys import by
from cdcnet.formats.keys.cells import CellKey, Cells
from cdcnet.formats.keys.readings import Conventions
from cdcnet.formats.projection import Selected
from cdcnet.formats.readers import Reader
from cdcnet.formats.stream import ColumnStream, refuse_long_records
from cdcnet.formats.text.scan import TableScan, scan_table
from cdcnet.formats.text.table import Rows, TextTable
from cdcnet.model.records import FormatSpec

_NO_COLUMNS = np.empty(0, np.int64)
_ANY_WIDTH = 1 << 31
_TRIED_BYTES = 2048
_TRIED_ROWS = 3
_MOST_TRIED_LINES = 32
_IRREGULAR = Trait.SHORT | Trait.OVERFULL | Trait.LOOSE


def _rows_of(found: Scanned, columns: Sequence[Cells] = ()) -> Rows:
    blank = first((found.traits & Trait.BLANK) != 0) if found.all_traits & Trait.BLANK else None
    return Rows(
        found.ends,
        found.traits,
        found.kept_starts,
        found.kept_lengths,
        columns,
        found.widest,
        found.all_traits,
        blank and int(found.ends[blank - 1]),
    )


def _cells_of(found: Scanned, column: int) -> Cells:
    """`column` counts among those that were wanted."""
    starts, lengths = found.cell_starts[column], found.cell_lengths[column]
    return Cells.absent_where_empty(found.text, starts, lengths, found.kept_starts)


class Csv(TextTable, ColumnStream, TableCodec):
    line_ends = re.compile(rb"\r\n?|\n")
    line_end = b"\r\n"

    def __init__(self, spec: FormatSpec, scanned: TableScan | None = None) -> None:
        super().__init__(spec)
        self.column_names, self._dialect = spec.csv.names, spec.csv.dialect
        self._scanner = scanner_of(self._dialect)
        self._width = len(self.column_names) or spec.csv.usual_width
        self.widest = len(self.column_names) or spec.csv.widest or _ANY_WIDTH
        self._scanned = scanned
        self.conventions = Conventions(spec, self._dialect.delimiter == ",")
        self.keys = [] if spec.csv.is_empty else [self._key(text) for text in spec.by]
        columns = sorted({int(key.column) for key in self.keys})
        self._columns = np.array(columns, np.int64)
        self._key_columns = [columns.index(int(key.column)) for key in self.keys]

    def _key(self, text: str) -> CellKey:
        names, wanted = self.column_names, by.parse(text, self.column_names)
        advice = "; --delimiter and --header-row settle a header that was misread"
        if any("\udc80" <= letter <= "\udcff" for letter in "".join(names)):
            advice = ". The header is not UTF-8: name its encoding with --encoding"
        column = by.find_column(wanted, names, self.widest, advice)
        name = repr(names[column]) if names and names[column] else column + 1
        return self.conventions.key(wanted, column, f"column {name}")

    @property
    def sorted_spec(self) -> FormatSpec:
        return super().sorted_spec.with_table(
            blank_rows=0, comments=0, first_short_row="", first_gap=""
        )

    def select(self, columns: Sequence[Any], piece: Buffer, added: bytes = b"") -> Selected:
        kept = np.array(columns, np.int64)
        rows, starts, input_starts, bad = self._scanner.select(piece, self._width, kept, added)
        if bad >= 0:
            raise BadRecordError(
                "the cells that are kept of this row are empty, which a table with no quotes "
                "cannot show",
                bad,
                "keep a column that always has a value, or give --quote",
            )
        return Selected(rows, starts, input_starts)

    def split_off(self, bare: Buffer, columns: Sequence[Any]) -> tuple[list[Cells], Spans]:
        rising = sorted(columns)
        found = self._scanner.scan(bare, True, self._width, np.array(rising, np.int64))
        rest, starts, _ = self.select([at for at in range(self._width) if at not in rising], bare)
        cells = [_cells_of(found, rising.index(column)) for column in columns]
        return cells, Spans([rest], lengths=np.diff(starts, append=len(rest)))

    def rows(self, data: Buffer, final: bool) -> Rows:
        found = self._scanner.scan(data, final, self._width, self._columns)
        return _rows_of(found, [_cells_of(found, column) for column in self._key_columns])

    def refuse_bad_rows(self, rows: Rows) -> None:
        if not rows.all_traits & (_IRREGULAR | Trait.MULTILINE):
            return
        traits, table = rows.traits, self.spec.csv
        glued = Trait.LOOSE | Trait.MULTILINE
        if table.took_all_quotes and self._dialect.may_lack_quotes:
            glued = Trait.MULTILINE
        is_glued = (traits & glued) == glued
        wrong_width = Trait.OVERFULL if self.column_names else 0
        wrong_width |= Trait.SHORT if table.has_row_names else 0
        if (row := first(is_glued | ((traits & wrong_width) != 0))) is None:
            return
        if is_glued[row]:
            complaint = (
                "a quote opens in this row and closes inside a later one; close it, double it, or "
                "see --quote and --escape"
            )
        elif traits[row] & Trait.SHORT:
            complaint = "the rows above have a name that the header lacks, but this one has not; "
            complaint += "give the header a first cell"
        else:
            complaint = (
                f"the row has more cells than the {self._width} of the header; quote the cells "
                "that hold a separator, or see --delimiter, --header-row, --comment and --escape"
            )
        raise BadRecordError(complaint, int(rows.ends[row - 1]) if row else 0)

    def keyed_rows(self, piece: Buffer) -> tuple[Rows, Bytes, Ints]:
        return super().keyed_rows(piece) if self.keys else self._keyed_by_all_cells(piece)

    def _keyed_by_all_cells(self, piece: Buffer) -> tuple[Rows, Bytes, Ints]:
        found = self._scanner.scan(piece, True, self._width, None)
        rows, cells = _rows_of(found), _cells_of(found, 0)
        self.refuse_bad_rows(rows)
        widths = found.widths[(found.traits & (Trait.BLANK | Trait.COMMENT)) == 0]
        cells = cells.without(self.spec.keys.nulls)._replace(
            positions=np.repeat(cells.positions, widths)
        )
        encoded = self.conventions.key(by.By(""), 0, "this row").encode(cells)
        # Under a header, a row counts as having just its cells: more are empty, and so are missing.
        width = len(self.column_names)
        counted = np.minimum(widths, width) if width else widths
        bounds, firsts = starts_of(encoded.lengths), starts_of(widths)[:-1]
        present = Spans(
            [gather(encoded.spans)], bounds[firsts], bounds[firsts + counted] - bounds[firsts]
        )
        missing = Spans(
            [bytes([keys.MISSING]) * width], np.zeros_like(widths), np.maximum(width - widths, 0)
        )
        return rows, *_keyed.join([present, missing], rows.spans(piece))

    def records(self, piece: bytes) -> Sequence[Any]:
        self.refuse_bad_rows(self.rows(piece, final=True))
        rows = [cells for cells in split_rows(self._dialect, piece)[1] if cells]
        if not self.column_names:
            return rows
        padding = [""] * len(self.column_names)
        return [dict(zip(self.column_names, cells + padding, strict=False)) for cells in rows]

    def without_line_ends(self, piece: bytes) -> list[bytes]:
        rows = self.rows(piece, final=True)
        starts, stops = rows.kept_starts.tolist(), (rows.kept_starts + rows.kept_lengths).tolist()
        return [
            piece[start:stop].removesuffix(b"\n").removesuffix(b"\r")
            for start, stop in zip(starts, stops, strict=True)
        ]

    def whole_bytes(self, data: memoryview, final: bool) -> int:
        if len(data) > MAX_RECORD_BYTES:
            refuse_long_records(self._row_ends(data, final), len(data), 0)
        return self._scanner.whole_bytes(data, final)

    def _row_ends(self, data: Buffer, final: bool) -> Ints:
        return self._scanner.scan(data, final, 0, _NO_COLUMNS).ends

    def likely_start(self, reader: Reader, position: int, stop: int) -> int:
        """A line may start inside quotes, and the rows from there then seldom fit the header."""
        start = self.line_start(reader, position, stop)
        data = memoryview(reader.read(start, min(_TRIED_BYTES, stop - start)))
        lines = chain([0], (match.end() for match in self.line_ends.finditer(data[:-1])))
        for offset in islice(lines, _MOST_TRIED_LINES):
            found = self._scanner.scan(data[offset:], False, self._width, _NO_COLUMNS)
            traits = found.traits[:_TRIED_ROWS].tolist()
            if traits and not any(trait & _IRREGULAR for trait in traits):
                return start + offset
        return start

    def divide(self, reader: Reader, targets: Ints) -> Division:
        """Only a scan from a known start can tell a row's end from a line end inside quotes."""
        found = self._scanned or scan_table(self, reader, ONE_THREAD, checks_rows=False)
        if found.error:
            raise found.error
        landmarks = np.unique([*found.landmarks, *reader.starts])
        cuts, following = targets.copy(), np.searchsorted(landmarks, targets)
        for index in np.unique(following[landmarks[following] != targets]).tolist():
            start, stop = landmarks[index - 1 : index + 1].tolist()
            ends = start + self._row_ends(reader.read(start, stop - start), final=True)
            inside = slice(*np.searchsorted(targets, [start + 1, stop]))
            cuts[inside] = np.append(ends, stop)[np.searchsorted(ends, targets[inside])]
        return Division(cuts, found.long_records)
