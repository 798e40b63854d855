"""One-dimensional numpy arrays, plain or structured, in the order of numpy's stable sort."""

import io
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from tokenize import TokenError
from typing import Any, BinaryIO, ClassVar

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from cdcnet.base.arrays import Buffer, Bytes, view_of
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_RECORD_BYTES, MIB
from cdcnet.base.scratch import Resources
from cdcnet.formats._records import Layout
from cdcnet.formats.base import Format, InputFile, require_alike
from cdcnet.formats.fixed import SameSize
from cdcnet.formats.keys.binary import key_columns
from cdcnet.specs.options import ReadOptions
from cdcnet.specs.records import Extent, FormatSpec


def _read_header(file: BinaryIO, label: str) -> tuple[np.dtype[Any], int]:
    """The item type and the number of items."""
    try:
        version = npy_format.read_magic(file)
        if version == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(file, MIB)
        else:
            text = file.read(min(int.from_bytes(file.read(4), "little"), MIB))
            if version >= (3, 0):
                # numpy exposes no reader for version 3, which differs only in being UTF-8.
                text = text.decode().encode("latin1", "backslashreplace")
            older = io.BytesIO(struct.pack("<I", len(text)) + text)
            shape, _, dtype = npy_format.read_array_header_2_0(older, MIB)
    except (ValueError, SyntaxError, TypeError, TokenError, RecursionError) as error:
        raise InputError(
            f"{label} is not a .npy file ({error}); write it with numpy.save"
        ) from None
    if dtype.hasobject:
        raise InputError(
            f"{label} holds Python objects, which cdcnet never unpickles; convert them to numbers "
            "or fixed-width strings"
        )
    if len(shape) != 1 or not 0 < dtype.itemsize <= MAX_RECORD_BYTES:
        raise InputError(
            f"{label} has the shape {shape} of {dtype}; cdcnet sorts one dimension of items of up "
            f"to {MAX_RECORD_BYTES >> 20} MiB, so flatten it, or view its rows as structured items"
        )
    return dtype, shape[0]


def header_of(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """As numpy.save writes it, unless the names in it need more than version 1 has."""
    facts = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    with suppress(ValueError):
        npy_format.write_array_header_1_0(written := io.BytesIO(), facts)
        return written.getvalue()
    return _header_of_version_2(dtype, shape)


def _header_of_version_2(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    descr = npy_format.dtype_to_descr(dtype)
    text = ascii({"descr": descr, "fortran_order": False, "shape": shape}).encode()
    text += b" " * (-(len(text) + 13) % 64) + b"\n"
    return npy_format.magic(2, 0) + struct.pack("<I", len(text)) + text


class Npy(SameSize):
    names: ClassVar = {"npy": (".npy",)}
    options = ("reverse", "by")
    expansion = 2

    def __init__(self, spec: FormatSpec) -> None:
        super().__init__(spec)
        self._dtype, _ = _read_header(io.BytesIO(spec.header), "the array")
        self.record_bytes = self._dtype.itemsize
        self._fields = [self._field(text) for text in spec.by]

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        # Not settled in __init__, as a type that cannot be a key can still be stored or mapped.
        key_bytes = self._keys(np.empty(0, self._dtype)).shape[1]
        return Layout("fixed", key_bytes + self.record_bytes, 0, key_bytes)

    @classmethod
    def inspect(
        cls, name: str, files: Sequence[InputFile], options: ReadOptions, resources: Resources
    ) -> tuple[Format, list[Extent]]:
        if not files:
            raise InputError("the input has no .npy file; check the path")
        extents, dtypes = [], []
        for file in files:
            with file.path.open("rb") as stream:
                dtype, count = _read_header(stream, file.label)
                extents.append(Extent(str(file.path), file.size, stream.tell()))
            dtypes.append(dtype)
            if extents[-1].length != count * dtype.itemsize:
                raise InputError(
                    f"{file.label} is truncated or has extra bytes: its header announces "
                    f"{count * dtype.itemsize} and it has {extents[-1].length}; save it again"
                )
            if dtype != dtypes[0]:
                raise InputError(
                    f"{file.label} holds {dtype}, but {files[0].label} holds {dtypes[0]}; convert "
                    "them to one type"
                )
        with files[0].path.open("rb") as stream:
            header = stream.read(extents[0].offset)
        return cls(FormatSpec(name, options.reverse, options.by, header)), extents

    @classmethod
    def joined(cls, specs: Mapping[str, FormatSpec], notes: list[str]) -> FormatSpec:
        dtypes = {host: cls(spec)._dtype for host, spec in specs.items()}
        require_alike("the type of their items", dtypes, "convert them to one type")
        return next(iter(specs.values()))

    def keyed(self, piece: Buffer) -> Buffer:
        rows = np.frombuffer(view_of(piece), np.uint8).reshape(-1, self.record_bytes)
        return np.hstack([self._keys(np.frombuffer(view_of(piece), self._dtype)), rows]).ravel()

    def unkeyed(self, data: Buffer) -> Buffer:
        rows = np.frombuffer(view_of(data), np.uint8).reshape(-1, self.layout.size)
        return rows[:, -self.record_bytes :].flatten()

    def records(self, piece: bytes) -> Sequence[Any]:
        return np.frombuffer(piece, self._dtype)  # type: ignore[return-value]

    def header(self, size: int) -> bytes:
        count = size // self.record_bytes
        if count == _read_header(io.BytesIO(self.spec.header), "the array")[1]:
            return self.spec.header
        return _header_of_version_2(self._dtype, (count,))

    def _field(self, text: str) -> tuple[str, bool]:
        names = self._dtype.names or ()
        name = text if text in names else text.removesuffix(":desc")
        if name not in names:
            known = f"its fields are {', '.join(names)}" if names else "leave out --by"
            raise InputError(f"the array has no field {name!r}; {known}")
        return name, name != text

    def _keys(self, items: NDArray[Any]) -> Bytes:
        keys = [(items[name], descending) for name, descending in self._fields] or [(items, False)]
        return np.hstack(
            [
                column
                for values, descending in keys
                for column in key_columns(values, descending != self.spec.reverse)
            ]
        )
