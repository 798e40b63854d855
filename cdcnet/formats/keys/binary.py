"""Keys of values that are not text: columns of bytes that order as numpy sorts the values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdcnet.base.arrays import Bytes
from cdcnet.base.errors import InputError


def _big_endian(values: NDArray[Any]) -> Bytes:
    swapped = np.ascontiguousarray(values, values.dtype.newbyteorder(">"))
    return swapped.view(np.uint8).reshape(len(values), values.itemsize)


def key_columns(values: NDArray[Any], descending: bool) -> Iterator[Bytes]:
    """Columns of bytes that order as the values do. NaN and NaT go last in either direction."""
    kind, last = values.dtype.kind, None
    if values.dtype.names is not None:
        for name in values.dtype.names:
            yield from key_columns(values[name], descending)
        return
    if values.ndim != 1 or (kind == "f" and values.itemsize > 8):
        raise InputError("a subarray or a long double cannot be a key", "choose fields with --by")
    if kind == "c":
        yield (2 * np.isnan(values.real) + np.isnan(values.imag)).astype(np.uint8)[:, None]
        yield from key_columns(values.real, descending)
        yield from key_columns(values.imag, descending)
        return
    if kind == "f":
        last = np.isnan(values)
        key = _big_endian(np.where(values == 0, values.dtype.type(0), values))  # -0.0 equals 0.0
        key = np.where(key[:, :1] >= 128, ~key, key | _sign_bit(key))
    elif kind in "imM":
        last = np.isnat(values) if kind != "i" else None
        key = _big_endian(values if kind == "i" else values.astype(np.int64))
        key = key ^ _sign_bit(key)
        if last is not None:
            yield last.astype(np.uint8)[:, None]
    else:
        key = _big_endian(values)
    key = ~key if descending else key
    if last is not None:
        key[last] = 255
    yield key


def _sign_bit(key: Bytes) -> Bytes:
    return np.array([128] + [0] * (key.shape[1] - 1), np.uint8)
