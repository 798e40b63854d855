"""Keys from flat columns: by their own types, or strings as the cells of a CSV file are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Flags, first
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.formats.keys import MISSING, NOT_A_NUMBER, by
from cdcnet.formats.keys._encode import Mark
from cdcnet.formats.keys.binary import key_columns
from cdcnet.formats.keys.cells import ANY_BYTES, CellKey, Cells
from cdcnet.formats.keys.readings import Conventions, nulls_of
from cdcnet.formats.parquet.annotations import is_interval
from cdcnet.formats.parquet.columns import (
    INTERVAL_STAND_IN,
    VARIABLE,
    Column,
    as_categories,
    binary_array,
    first_leaves,
    plain_field,
    to_column,
    width_of,
)
from cdcnet.formats.parquet.writer_options import WriterOptions
from cdcnet.specs.records import FormatSpec

_PRESENT = 0x80
_DIGITS_IN_A_WORD = 18


def _own_kind(plain: pa.DataType) -> str:
    """As --by would name it."""
    if pa.types.is_date(plain) or pa.types.is_timestamp(plain):
        return "date"
    if pa.types.is_temporal(plain):
        return "time"
    is_text = width_of(plain) == VARIABLE or pa.types.is_fixed_size_binary(plain)
    return "text" if is_text and not pa.types.is_decimal(plain) else "number"


def _ordered_bytes(plain: pa.DataType, column: Column, descending: bool) -> Bytes:
    """Encodes a column of a type of fixed width as bytes that sort like its values."""
    if pa.types.is_decimal(plain):
        width = min(column.width, 8) if plain.precision <= _DIGITS_IN_A_WORD else column.width
        key = column.values.reshape(-1, column.width)[:, width - 1 :: -1].copy()
        key[:, 0] ^= 0x80
    elif pa.types.is_fixed_size_binary(plain) or pa.types.is_boolean(plain):
        key = column.values.reshape(-1, column.width)
    else:
        letter = "u" if pa.types.is_unsigned_integer(plain) else "i"
        letter = "f" if pa.types.is_floating(plain) else letter
        (key,) = key_columns(column.values.view(f"{letter}{column.width}"), False)
    return ~key if descending else key


@dataclass(frozen=True)
class Key:
    cell_key: CellKey
    plain: pa.DataType
    nulls: Sequence[str]
    categories: pa.Array | None  # The key is the position among these, where they are ordered.

    @property
    def column(self) -> int:
        return int(self.cell_key.column)

    @property
    def is_by_own_type(self) -> bool:
        is_respelled = bool(self.nulls) and width_of(self.plain) == VARIABLE
        return self.cell_key.kind == _own_kind(self.plain) and not is_respelled

    def encode(self, column: Column, rows: int) -> Spans:
        """A BadRecordError has the number of the row for its offset."""
        is_null = np.zeros(rows, bool) if column.is_valid is None else column.is_valid == 0
        if column.width != VARIABLE:
            return self._of_fixed_width(self.plain, column, is_null)
        assert column.offsets is not None
        marks = np.where(is_null, Mark.ABSENT, Mark.PLAIN).astype(np.uint8)
        starts, lengths = column.offsets[:-1], np.diff(column.offsets)
        cells = Cells(column.values, starts, lengths, marks, np.arange(rows)).without(self.nulls)
        if self.categories is None:
            return self.cell_key.encode(cells).spans
        is_null = cells.marks == Mark.ABSENT
        return self._of_fixed_width(pa.int32(), self._ranks(column, is_null), is_null)

    def _ranks(self, column: Column, is_null: Flags) -> Column:
        assert column.offsets is not None and self.categories is not None
        buffers = [None, pa.py_buffer(column.offsets), pa.py_buffer(column.values)]
        values = pa.Array.from_buffers(pa.large_binary(), len(is_null), buffers)
        known = len(self.categories)
        ranks = to_column(as_categories(values, self.categories).indices)
        if (row := first((ranks.values.view(np.int32) >= known) & ~is_null)) is not None:
            raise BadRecordError(
                f"{self.cell_key.label} has a value that is not among its ordered categories; add "
                ":text to sort it by its values",
                row,
            )
        return ranks

    def _of_fixed_width(self, plain: pa.DataType, column: Column, is_null: Flags) -> Spans:
        rows = len(is_null)
        firsts = np.full(rows, _PRESENT, np.uint8)
        if pa.types.is_floating(plain):
            firsts[np.isnan(column.values.view(f"f{column.width}"))] = NOT_A_NUMBER
        firsts[is_null] = MISSING
        keys = firsts[:, None]
        if column.width:
            keys = np.hstack([keys, _ordered_bytes(plain, column, self.cell_key.descending)])
        width = keys.shape[1]
        return Spans(
            [keys.ravel()], np.arange(rows) * width, np.where(firsts == _PRESENT, width, 1)
        )


def find_keys(spec: FormatSpec, schema: pa.Schema) -> list[Key]:
    """With no --by, all the flat columns that the files have, in turn."""
    names, plain = schema.names, list(map(plain_field, schema))
    conventions = Conventions(spec.settings, spec.reverse, point_is_usual=True, text=ANY_BYTES)
    leaves, writer_options = first_leaves(schema), WriterOptions.of(spec.settings)

    def key(wanted: by.By, column: int) -> Key:
        label, kind = f"column {names[column]!r}", plain[column].type
        if spec.by and (
            kind == INTERVAL_STAND_IN or is_interval(leaves[column], writer_options.annotations)
        ):
            raise InputError(f"{label} holds intervals, which have no order; choose another key")
        if kind.num_fields:
            raise InputError(f"{label} is nested, so it cannot be a key; choose a flat column")
        if wanted.type not in (None, _own_kind(kind)) and width_of(kind) not in (VARIABLE, 0):
            raise InputError(
                f"{label} holds {kind}, which sorts by its own type; leave out :{wanted.type}"
            )
        cell_key = conventions.key(wanted, column, label, _own_kind(kind))
        is_ordered = getattr(schema.types[column], "ordered", False) and wanted.type is None
        known = writer_options.categories.get(column) if is_ordered else None
        categories = None if known is None else binary_array(known, pa.large_binary())
        return Key(cell_key, kind, nulls_of(spec.settings), categories)

    if spec.by:
        wanted = [by.parse(text, names) for text in spec.by]
        return [key(one, by.find_column(one, names, len(names))) for one in wanted]
    stored = plain[: len(plain) - writer_options.adds_index]
    flat = [column for column, field in enumerate(stored) if not field.type.num_fields]
    if not flat:
        raise InputError("every column is nested, so none can be a key; add a flat column")
    return [key(by.By(""), column) for column in flat]
