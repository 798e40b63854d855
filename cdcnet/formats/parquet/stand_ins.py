"""Arrow types that Parquet lacks or pyarrow cannot write, and what stands in for them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cdcnet.formats.parquet import columns
from cdcnet.formats.parquet.schemas import map_types

_TEXTS = (pa.large_string(), pa.large_binary())
_NESTED = pa.list_(pa.null())  # No nested column is a key, so its real type does not matter.


class StandIn(NamedTuple):
    type: pa.DataType
    encode: Callable[[pa.Array], pa.Array]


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


def by_value(field: pa.Field, has_enums: bool) -> StandIn:
    """With `has_enums`, all dictionaries are ordered. DuckDB does not mark its ENUMs so."""
    kind = map_types(field.type, partial(_writable, has_enums))
    return StandIn(kind, partial(_converted, kind))


def _by_rank(kind: pa.DataType, dictionary: pa.Array) -> StandIn:
    """Ordered categories rank as they are listed, and others by their values if they can."""
    order = np.arange(len(dictionary))
    if not kind.ordered:
        import pyarrow.compute  # It takes long to load, and few tables need it.

        with suppress(pa.ArrowNotImplementedError, pa.ArrowTypeError):
            order = pyarrow.compute.sort_indices(dictionary).to_numpy()
    ranks = pa.array(np.argsort(order)).cast(kind.index_type)
    return StandIn(kind.index_type, lambda array: ranks.take(array.indices))


def for_key(field: pa.Field, column: pa.ChunkedArray, has_enums: bool) -> StandIn:
    """For finding the keys of a table in memory. A column of categories must have one chunk."""
    kind = field.type
    while isinstance(kind, pa.BaseExtensionType):
        kind = kind.storage_type
    if needs_ranks(field.type):
        return _by_rank(kind, column.chunk(0).dictionary)
    if kind == pa.month_day_nano_interval():
        kind = columns.INTERVAL_STAND_IN
    elif kind.num_fields or pa.types.is_struct(kind):
        kind = _NESTED
    elif pa.types.is_dictionary(kind):
        is_ordered = (kind.ordered or has_enums) and kind == field.type
        kind = pa.dictionary(kind.index_type, columns.plain_type(kind), is_ordered)
    return StandIn(kind, lambda array: array)
