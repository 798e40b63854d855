"""Arrow types that Parquet lacks or pyarrow cannot write, and what is written in their place."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdcnet.formats.parquet import columns
from cdcnet.formats.parquet.schemas import map_types

_TEXTS = (pa.large_string(), pa.large_binary())


class StandIn(NamedTuple):
    type: pa.DataType
    encode: Callable[[pa.Array], pa.Array]
    decode: Callable[[pa.Array], pa.Array]  # It gets the column as pyarrow reads it from the file.


def needs_ranks(kind: pa.DataType) -> bool:
    """Parquet keeps categories only if they are strings or bytes."""
    return pa.types.is_dictionary(kind) and columns.plain_type(kind) not in _TEXTS


def _writable(is_ordered: bool, kind: pa.DataType) -> pa.DataType:
    if not pa.types.is_dictionary(kind):
        return kind
    if needs_ranks(kind):
        return kind.value_type
    is_view = kind.value_type in (pa.string_view(), pa.binary_view())
    values = columns.plain_type(kind) if is_view else kind.value_type
    return pa.dictionary(kind.index_type, values, kind.ordered or is_ordered)


def _converted(kind: pa.DataType, array: pa.Array) -> pa.Array:
    if array.type == kind:
        return array
    if needs_ranks(array.type):
        return array.dictionary_decode()
    return array.cast(kind)


def _converted_back(kind: pa.DataType, array: pa.Array) -> pa.Array:
    """Batches with categories of their own may together need wider indices than each had."""
    if pa.types.is_dictionary(kind) and array.type.index_type.bit_width > kind.index_type.bit_width:
        kind = pa.dictionary(array.type.index_type, kind.value_type, kind.ordered)
    return _converted(kind, array)


def by_value(field: pa.Field, has_enums: bool) -> StandIn:
    """With `has_enums`, all dictionaries are ordered. DuckDB does not mark its ENUMs so."""
    kind = map_types(field.type, partial(_writable, has_enums))
    # Where such categories are nested, they come back as their values.
    returned = map_types(field.type, lambda leaf: leaf.value_type if needs_ranks(leaf) else leaf)
    return StandIn(kind, partial(_converted, kind), partial(_converted_back, returned))


def with_one_dictionary_each(table: pa.Table) -> pa.Table:
    for position, field in enumerate(table.schema):
        if needs_ranks(field.type):
            chunks = table.column(position).chunks or [pa.nulls(0, field.type)]
            array = chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
            table = table.set_column(position, field, array)
    return table


def _by_rank(kind: pa.DataType, dictionary: pa.Array) -> StandIn:
    """Ordered categories rank as they are listed, and others by their values if they can."""
    order = np.arange(len(dictionary))
    if not kind.ordered:
        with suppress(pa.ArrowNotImplementedError, pa.ArrowTypeError):
            order = pc.sort_indices(dictionary).to_numpy()
    indices, ranks = (pa.array(one).cast(kind.index_type) for one in (order, np.argsort(order)))

    def decode(array: pa.Array) -> pa.Array:
        return pa.DictionaryArray.from_arrays(indices.take(array), dictionary, ordered=kind.ordered)

    return StandIn(kind.index_type, lambda array: ranks.take(array.indices), decode)


def _as_bytes(kind: pa.DataType) -> StandIn:
    """In a struct, so that the bytes are never taken for a key."""
    (field,) = columns.INTERVAL_STAND_IN
    return StandIn(
        columns.INTERVAL_STAND_IN,
        lambda array: pa.StructArray.from_arrays([array.view(field.type)], fields=[field]),
        lambda array: array.field(0).view(kind),
    )


def for_return(field: pa.Field, column: pa.ChunkedArray | None, has_enums: bool) -> StandIn:
    """A column that `needs_ranks` must be given, with one dictionary."""
    if column is not None and needs_ranks(field.type):
        return _by_rank(field.type, column.chunk(0).dictionary)
    if field.type == pa.month_day_nano_interval():
        return _as_bytes(field.type)
    return by_value(field, has_enums)
