"""The rows of an Arrow table by their numbers, also for the types that pyarrow cannot take."""

from contextlib import suppress
from math import ceil

import numpy as np
import pyarrow as pa

from cdcnet.base.arrays import Ints
from cdcnet.base.limits import MIB
from cdcnet.base.threads import Threads
from cdcnet.formats.parquet import columns
from cdcnet.formats.parquet.schemas import map_types

_VIEWS = (pa.string_view(), pa.binary_view())
_VIEW = np.dtype("V16")
_CHUNK_BYTES = 128 * MIB  # It is far below the 2 GiB that offsets of 32 bits reach.
_UNSUPPORTED = (pa.ArrowInvalid, pa.ArrowCapacityError, pa.ArrowNotImplementedError)


def take(table: pa.Table, order: Ints, threads: Threads) -> pa.Table:
    """Each thread takes whole columns."""
    taken = threads.each(lambda column: _take_column(column, order), table.columns)
    fields = [field.with_type(one.type) for field, one in zip(table.schema, taken, strict=True)]
    return pa.Table.from_arrays(taken, schema=pa.schema(fields, table.schema.metadata))


def with_one_dictionary_each(table: pa.Table) -> pa.Table:
    """Each column of categories becomes one chunk, which has the categories of all its chunks."""
    for number, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            array = _one_dictionary(table.column(number).chunks or [pa.nulls(0, field.type)])
            table = table.set_column(number, field.with_type(array.type), array)
    return table


def _one_dictionary(chunks: list[pa.Array]) -> pa.Array:
    if len(chunks) == 1:
        return chunks[0]
    try:
        joined = pa.concat_arrays(chunks)
    except _UNSUPPORTED:  # Chunks with categories of their own may together need wider indices.
        chunks = [chunk.cast(_widened(chunk.type)) for chunk in chunks]
        joined = pa.concat_arrays(chunks)
    # If one chunk has all the categories, its order of them is the right one.
    fullest = max(chunks, key=lambda chunk: len(chunk.dictionary))
    if (
        len(fullest.dictionary) == len(joined.dictionary)
        and fullest.dictionary != joined.dictionary
    ):
        return pa.concat_arrays([fullest[:0], *chunks])
    return joined


def _widened(leaf: pa.DataType) -> pa.DataType:
    """A type for the same values that pyarrow can join and take, however many there are."""
    if pa.types.is_dictionary(leaf):
        indices = leaf.index_type if leaf.index_type.bit_width >= 32 else pa.int32()
        is_view = leaf.value_type in _VIEWS
        values = columns.plain_type(leaf) if is_view else leaf.value_type
        return pa.dictionary(indices, values, leaf.ordered)
    return leaf if isinstance(leaf, pa.BaseExtensionType) else columns.plain_type(leaf)


def _joined(column: pa.ChunkedArray) -> pa.Array:
    chunks = column.chunks or [pa.nulls(0, column.type)]
    return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)


def _indices(order: Ints) -> pa.Array:
    """`pa.array` would import pandas."""
    return pa.Array.from_buffers(pa.int64(), len(order), [None, pa.py_buffer(order)])


def _take_column(column: pa.ChunkedArray, order: Ints) -> pa.ChunkedArray:
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        storage = pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type)
        return pa.chunked_array(map(kind.wrap_array, _take_column(storage, order).chunks), kind)
    if kind in _VIEWS:
        return pa.chunked_array([_take_views(_joined(column), order)])
    with suppress(*_UNSUPPORTED):
        return pa.chunked_array([_joined(column).take(_indices(order))])
    wide = _joined(column.cast(map_types(kind, _widened)))
    ranges = np.array_split(order, max(1, ceil(wide.get_total_buffer_size() / _CHUNK_BYTES)))
    taken = pa.chunked_array([wide.take(_indices(some)) for some in ranges])
    with suppress(*_UNSUPPORTED):
        return taken.cast(kind)
    return taken


def _take_views(array: pa.Array, order: Ints) -> pa.Array:
    """The views move, and the strings that they point to stay where they are."""
    validity, views, *strings = array.buffers()
    items = np.frombuffer(views or b"", _VIEW, array.offset + len(array))[array.offset :]
    if array.null_count:
        is_valid = columns.bits_of(array, 0).take(order)
        validity = pa.py_buffer(np.packbits(is_valid, bitorder="little"))
    buffers = [validity if array.null_count else None, pa.py_buffer(items.take(order)), *strings]
    return pa.Array.from_buffers(array.type, len(order), buffers)
