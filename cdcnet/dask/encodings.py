"""A pandas column as an Arrow array that Parquet keeps exactly, and back."""

import datetime
import pickle
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cdcnet.base.errors import InputError

_OBJECTS = np.dtype(object)
_CODES = pa.int32()
_DECIMAL_DIGITS = 38
_ARROW_TYPES = {
    str: pa.large_string(),
    bytes: pa.large_binary(),
    int: pa.int64(),
    bool: pa.bool_(),
    datetime.date: pa.date32(),
    datetime.time: pa.time64("us"),
}
_MISSING = {type(value): value for value in (None, np.nan, pd.NA, pd.NaT)}
_NO_ARROW_TYPE = (pa.ArrowException, TypeError, ValueError, OverflowError)
_SAMPLED_VALUES = 1000


@dataclass(frozen=True, eq=False)
class Encoding:
    dtype: Any  # This is pandas' own, with its categories.
    arrow: pa.DataType | None  # With none, each value is pickled.
    missing: frozenset[type] = frozenset()  # Among objects, these types stand for a missing value.

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.dtype, pd.CategoricalDtype)

    def writes_like(self, other: "Encoding") -> bool:
        """pandas takes unordered categories for equal in any order, but their codes then differ."""
        if self.dtype != other.dtype or self.arrow != other.arrow:
            return False
        return not self.is_categorical or self.dtype.categories.equals(other.dtype.categories)


def encode(column: Any, is_key: bool, wanted: Encoding | None = None) -> tuple[pa.Array, Encoding]:
    """`wanted` is what the table's other partitions have, if the column is of that dtype."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.array.codes.astype(np.int32)
        return pa.array(codes, mask=codes < 0), Encoding(dtype, _CODES)
    if wanted and wanted.arrow and column.empty:
        return _storable(pa.nulls(0, wanted.arrow)), wanted
    if not wanted or wanted.arrow is not None:
        with suppress(*_NO_ARROW_TYPE):
            if dtype == _OBJECTS:
                return _encode_objects(column.to_numpy(), is_key, wanted and wanted.arrow)
            if isinstance(dtype, np.dtype) or hasattr(dtype, "__from_arrow__"):
                array = pa.array(column.to_numpy() if isinstance(dtype, np.dtype) else column.array)
                if wanted and array.type == pa.null():
                    array = array.cast(wanted.arrow)
                return _storable(array), Encoding(dtype, array.type)
    return pa.array(map(pickle.dumps, column), pa.large_binary()), Encoding(dtype, None)


def _storable(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """It is in one chunk, as a file's bytes would otherwise depend on how the rows came."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _encode_objects(values: Any, is_key: bool, wanted: pa.DataType) -> tuple[pa.Array, Encoding]:
    """Raises unless Arrow would give back objects of the very same types."""
    kinds, mask = set(map(type, values)), None
    missing = frozenset(kinds & _MISSING.keys())
    if missing:
        mask = pd.isna(values)
        kinds = set(map(type, values[~mask]))
        if set(map(type, values[mask])) != missing or (len(missing) > 1 and not is_key):
            raise TypeError
    if len(kinds) > 1 or not kinds <= {Decimal, *_ARROW_TYPES}:
        raise TypeError
    if datetime.time in kinds and any(getattr(one, "tzinfo", None) for one in values):
        raise TypeError
    if wanted or not kinds:
        array = pa.array(values, wanted, mask=mask) if kinds else pa.nulls(len(values), wanted)
    elif kinds == {Decimal}:
        array = _decimals(values, mask)
    else:
        array = pa.array(values, _ARROW_TYPES[kinds.pop()], mask=mask)
    return array, Encoding(_OBJECTS, array.type, missing)


def _decimals(values: Any, mask: Any) -> pa.Array:
    """The first value's scale usually holds for all, and spares Arrow a pass to find one."""
    first = values[0 if mask is None else np.argmin(mask)]
    with suppress(pa.ArrowInvalid):
        scale = min(max(-first.as_tuple().exponent, 0), _DECIMAL_DIGITS)
        return pa.array(values, pa.decimal128(_DECIMAL_DIGITS, scale), mask=mask)
    array = pa.array(values, mask=mask)
    return array.cast(pa.decimal128(_DECIMAL_DIGITS, max(array.type.scale, 0)))


def decode(array: pa.ChunkedArray, encoding: Encoding) -> Any:
    """Returns a Series."""
    dtype, kind = encoding.dtype, encoding.arrow
    if encoding.is_categorical:
        codes = array.fill_null(-1).to_numpy().copy()
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype, validate=False))
    if kind is None:
        values = np.fromiter(map(pickle.loads, array.to_pylist()), object, len(array))
        return pd.Series(values, dtype=object).astype(dtype)
    if dtype == _OBJECTS:
        return pd.Series(_objects(array.combine_chunks(), encoding), dtype=object, copy=False)
    if isinstance(kind, pa.BaseExtensionType):
        array = pa.chunked_array(map(kind.wrap_array, array.cast(kind.storage_type).chunks), kind)
    elif pa.types.is_dictionary(kind):
        array = array.cast(kind.value_type).dictionary_encode()
    array = array.cast(kind)
    if isinstance(dtype, np.dtype):
        return pd.Series(np.require(array.to_numpy(), requirements="W"), dtype=dtype, copy=False)
    return pd.Series(dtype.__from_arrow__(array), dtype=dtype)


def _objects(array: pa.Array, encoding: Encoding) -> Any:
    """Making an object is slow, so values that repeat share one."""
    missing = next((_MISSING[kind] for kind in _MISSING if kind in encoding.missing), None)
    if array.null_count == len(array):
        return np.full(len(array), missing, object)
    is_missing, sample = array.is_null().to_numpy(zero_copy_only=False), array[:_SAMPLED_VALUES]
    array = array.drop_null()
    if len(sample.unique()) < len(sample):
        coded = array.dictionary_encode()
        present = _each_object(coded.dictionary)[coded.indices.to_numpy()]
    else:
        present = _each_object(array)
    if len(present) == len(is_missing):
        return present
    values = np.full(len(is_missing), missing, object)
    values[~is_missing] = present
    return values


def _each_object(array: pa.Array) -> Any:
    return array.to_numpy(zero_copy_only=False).astype(object)


def common(label: object, each: Sequence[Encoding], is_key: bool) -> Encoding:
    """One encoding for the partitions of a column. Its dtype is what joining them would give.

    Where dtypes differ, the Arrow type is left open as null. Ask again once they agree.
    """
    if all(one.is_categorical for one in each):
        return Encoding(_all_categories(label, [one.dtype for one in each]), _CODES)
    if any(one.dtype != each[0].dtype for one in each):
        empties = [pd.Series([], dtype=dtype) for dtype in dict.fromkeys(one.dtype for one in each)]
        return Encoding(pd.concat(empties).dtype, pa.null())
    missing = frozenset().union(*(one.missing for one in each))
    kinds = {one.arrow for one in each} - {pa.null()} or {pa.null()}
    if all(kind and pa.types.is_decimal(kind) for kind in kinds):
        kinds = {max(kinds, key=lambda kind: kind.scale)}  # type: ignore[union-attr]
    is_one = len(kinds) == 1 and (len(missing) < 2 or is_key)
    return replace(each[0], arrow=kinds.pop() if is_one else None, missing=missing)


def _all_categories(label: object, dtypes: Sequence[Any]) -> Any:
    """They come in the order in which the partitions have them, as Dask joins them."""
    first, *others = [one for one in dtypes if len(one.categories)] or dtypes[:1]
    others = [one for one in others if not one.categories.equals(first.categories)]
    if not others:
        return first
    if any(one.ordered for one in (first, *others)):
        raise InputError(
            f"the partitions differ in the ordered categories of {label!r}, so those have no one "
            "order",
            "give them all the same with cat.set_categories()",
        )
    return pd.CategoricalDtype(first.categories.append([one.categories for one in others]).unique())
