"""Arrow arrays of any type as the kernel's columns of cells, and back.

A list's cell is its items, packed as rows. A struct's cell is one packed row. What comes back has
a *plain* type, which Parquet stores just as it does the original. The footer names the original.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cdcnet.base.arrays import Buffer, Bytes, Ints, starts_of
from cdcnet.formats.parquet import _rows

VARIABLE = -1
_NO_BYTES: Bytes = np.empty(0, np.uint8)
STRINGS = (pa.string(), pa.large_string(), pa.string_view())
INTERVAL_STAND_IN = pa.struct([("interval", pa.binary(16))])  # Parquet lacks Arrow's interval type.
_BINARIES = (pa.binary(), pa.large_binary(), pa.binary_view())


class Column(NamedTuple):
    values: Bytes
    width: int
    offsets: Ints | None  # where the width is VARIABLE
    is_valid: Bytes | None


def plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_map(kind):
        return pa.map_(plain_field(kind.key_field), plain_field(kind.item_field))
    if pa.types.is_struct(kind):
        return pa.struct(map(plain_field, kind))
    if kind.num_fields:
        return pa.large_list(plain_field(kind.value_field))
    if kind in STRINGS:
        return pa.large_string()
    return pa.large_binary() if kind in _BINARIES else kind


def plain_field(field: pa.Field) -> pa.Field:
    return pa.field(field.name, plain_type(field.type), field.nullable)


def first_leaves(schema: pa.Schema) -> list[int]:
    """Where each column starts among Parquet's, which are the leaves. Then the total."""

    def leaves(plain: pa.DataType) -> int:
        return sum(leaves(plain.field(index).type) for index in range(plain.num_fields)) or 1

    return list(accumulate((leaves(plain_type(kind)) for kind in schema.types), initial=0))


def width_of(plain: pa.DataType) -> int:
    if plain.num_fields or plain in STRINGS + _BINARIES:
        return VARIABLE
    return 0 if pa.types.is_null(plain) else max(1, int(plain.bit_width) // 8)


def _items(array: pa.Array, buffer: int, dtype: Any, extra: int = 0) -> NDArray[Any]:
    """One of its buffers, with an item for each row."""
    items = np.frombuffer(array.buffers()[buffer] or b"", dtype, array.offset + len(array) + extra)
    return items[array.offset :]


def bits_of(array: pa.Array, buffer: int) -> Bytes:
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)
    return np.unpackbits(packed, count=array.offset + len(array), bitorder="little")[array.offset :]


def _offsets(array: pa.Array) -> Ints:
    is_large = array.type in (pa.large_string(), pa.large_binary())
    is_large = is_large or pa.types.is_large_list(array.type)
    return _items(array, 1, np.int64 if is_large else np.int32, 1).astype(np.int64, copy=False)


def _list_items(array: pa.Array, is_valid: Bytes | None) -> tuple[pa.Array, Ints]:
    """All its items, and where each list starts in them."""
    if isinstance(array, pa.ListViewArray | pa.LargeListViewArray):
        sizes = _items(array.sizes, 1, f"i{array.sizes.type.byte_width}").astype(np.int64)
        return array.flatten(), starts_of(sizes if is_valid is None else sizes * is_valid)
    if isinstance(array, pa.FixedSizeListArray):
        offsets = (array.offset + np.arange(len(array) + 1)) * array.type.list_size
    else:
        offsets = _offsets(array)
    return array.values[offsets[0] : offsets[-1]], offsets - offsets[0]


def to_column(array: pa.Array) -> Column:
    kind, rows = array.type, len(array)
    if not rows or pa.types.is_null(kind):
        width = width_of(plain_type(kind))
        return Column(_NO_BYTES, width, np.zeros(rows + 1, np.int64), np.zeros(rows, np.uint8))
    if isinstance(kind, pa.BaseExtensionType):
        return to_column(array.storage)
    if pa.types.is_dictionary(kind):
        return to_column(array.dictionary.cast(plain_type(kind)).take(array.indices))
    if kind in (pa.string_view(), pa.binary_view()):
        return to_column(array.cast(plain_type(kind)))
    is_valid = bits_of(array, 0) if array.null_count else None
    if pa.types.is_struct(kind):
        # Even a null has its row, whose first cell says so.
        fields = [to_column(array.field(index)) for index in range(kind.num_fields)]
        data, starts = pack([Column(_NO_BYTES, 0, None, is_valid), *fields], rows)
        return Column(data, VARIABLE, starts, None)
    if kind.num_fields:
        items, offsets = _list_items(array, is_valid)
        data, starts = pack([to_column(items)], len(items))
        return Column(data, VARIABLE, starts[offsets], is_valid)
    if kind in STRINGS + _BINARIES:
        data = np.frombuffer(array.buffers()[2] or b"", np.uint8)
        return Column(data, VARIABLE, _offsets(array), is_valid)
    if pa.types.is_boolean(kind):
        return Column(bits_of(array, 1), 1, None, is_valid)
    values = _items(array, 1, f"V{kind.byte_width}").view(np.uint8)
    return Column(values, kind.byte_width, None, is_valid)


def to_array(column: Column, field: pa.Field) -> pa.Array:
    kind, children = field.type, None
    buffers: list[NDArray[Any]] = []
    if pa.types.is_struct(kind):
        (column, *fields), _ = unpack(column.values, [pa.field("", pa.null()), *kind])
        children = list(map(to_array, fields, kind))
    elif kind.num_fields:
        assert column.offsets is not None
        (items,), starts = unpack(column.values, [kind.field(0)])
        offsets = np.searchsorted(starts, column.offsets)
        buffers = [offsets.astype(np.int32) if pa.types.is_map(kind) else offsets]
        children = [to_array(items, kind.field(0))]
    elif pa.types.is_boolean(kind):
        buffers = [np.packbits(column.values, bitorder="little")]
    else:
        buffers = [column.values] if column.offsets is None else [column.offsets, column.values]
    assert column.is_valid is not None
    rows, validity = len(column.is_valid), None
    if pa.types.is_null(kind):
        return pa.nulls(rows)
    # Below a null, a field that cannot be null may have had any validity.
    if field.nullable and not column.is_valid.all():
        validity = pa.py_buffer(np.packbits(column.is_valid, bitorder="little"))
    return pa.Array.from_buffers(
        kind, rows, [validity, *map(pa.py_buffer, buffers)], children=children
    )


def as_type(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """From a plain type to the original. Arrow's own cast makes no views of lists."""
    if isinstance(kind, pa.ListViewType | pa.LargeListViewType):
        views = pa.ListViewArray if isinstance(kind, pa.ListViewType) else pa.LargeListViewArray
        offsets, items = _offsets(array), as_type(array.values, kind.value_type)
        return views.from_arrays(offsets[:-1], np.diff(offsets), items, kind, mask=array.is_null())
    return array if array.type == kind else array.cast(kind)


def binary_array(values: Sequence[bytes], plain: pa.DataType) -> pa.Array:
    """Builds an array of strings or of bytes. `pa.array` would import pandas."""
    offsets = starts_of(np.array(list(map(len, values)), np.int64))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(values))]
    return pa.Array.from_buffers(plain, len(values), buffers)


def as_categories(values: pa.Array, known: pa.Array) -> pa.Array:
    """A dictionary array that has the known categories first, in their order."""
    return pa.concat_arrays([known, values]).dictionary_encode()[len(known) :]


def pack(columns: Sequence[Column], rows: int) -> tuple[Bytes, Ints]:
    """The rows end to end, and where each starts, then the total."""
    return _rows.pack(list(columns), rows)


def unpack(data: Buffer, plain: Sequence[pa.Field]) -> tuple[list[Column], Ints]:
    columns, starts = _rows.unpack(data, [width_of(field.type) for field in plain])
    return [Column(*column) for column in columns], starts


def unpack_keyed(keyed: Buffer, plain: Sequence[pa.Field]) -> list[Column]:
    """The columns of keyed records, each of which has one row for its payload."""
    return [
        Column(*one) for one in _rows.unpack_keyed(keyed, [width_of(field.type) for field in plain])
    ]


def to_arrays(keyed: Buffer, plain: Sequence[pa.Field]) -> list[pa.Array]:
    return list(map(to_array, unpack_keyed(keyed, plain), plain))
