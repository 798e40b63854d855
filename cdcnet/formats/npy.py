"""numpy arrays, plain or structured. A record is a row: all that has one index in the first axis.

Items sort as numpy's stable sort does, and rows of several items by the first that differs.
"""

import io
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO, NamedTuple

import msgspec
import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from cdcnet.base.arrays import Buffer, Bytes, view_of
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_RECORD_BYTES, MIB
from cdcnet.base.scratch import Resources
from cdcnet.formats._records import Layout
from cdcnet.formats.batches import ArrayBatching, Batching, require_columns
from cdcnet.formats.fixed import SameSize
from cdcnet.formats.inspector import Excerpt, InputFile, Inspector
from cdcnet.formats.keys import by
from cdcnet.formats.keys.binary import key_columns
from cdcnet.formats.keys.hashing import RowHashes, marks_of
from cdcnet.formats.projection import Selected
from cdcnet.formats.readers import Reader
from cdcnet.formats.stream import ColumnStream
from cdcnet.formats.writer import Writer
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import Extent, FormatSpec
from cdcnet.model.splits import Split

_COPIED_BYTES = 16 * MIB


class _Header(NamedTuple):
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    is_by_column: bool  # This is Fortran's order, in which a row's items lie apart.

    @property
    def row(self) -> np.dtype[Any]:
        return np.dtype((self.dtype, self.shape[1:]))


def _require_one_type(rows: Mapping[str, np.dtype[Any]]) -> None:
    def described(row: np.dtype[Any]) -> str:
        return f"rows of {row.shape} {row.base}" if row.shape else str(row)

    (model, row), *others = rows.items()
    for label, other in others:
        if other != row:
            raise InputError(
                f"{label} holds {described(other)}, but {model} holds {described(row)}",
                "convert them to one type",
            )


def _read_header(file: BinaryIO, label: str) -> _Header:
    try:
        version = npy_format.read_magic(file)
        if version == (1, 0):
            shape, is_by_column, dtype = npy_format.read_array_header_1_0(file, MIB)
        else:
            text = file.read(min(int.from_bytes(file.read(4), "little"), MIB))
            if version >= (3, 0):
                # numpy exposes no reader for version 3, which differs only in being UTF-8.
                text = text.decode().encode("latin1", "backslashreplace")
            older = io.BytesIO(struct.pack("<I", len(text)) + text)
            shape, is_by_column, dtype = npy_format.read_array_header_2_0(older, MIB)
    except (ValueError, SyntaxError, TypeError, TokenError, RecursionError) as error:
        raise InputError(
            f"{label} is not a .npy file ({error})", "write it with numpy.save"
        ) from None
    if dtype.hasobject:
        raise InputError(
            f"{label} holds Python objects, which cdcnet never unpickles",
            "convert them to numbers or fixed-width strings",
        )
    is_shape = bool(shape) and min(shape) >= 0
    if not (is_shape and 0 < dtype.itemsize * prod(shape[1:]) <= MAX_RECORD_BYTES):
        raise InputError(
            f"{label} has the shape {shape} of {dtype}",
            f"cdcnet takes rows along the first dimension, of 1 byte to {MAX_RECORD_BYTES >> 20} "
            "MiB each, so reshape it",
        )
    return _Header(dtype, shape, is_by_column and len(shape) > 1)


def _header_in(spec: FormatSpec) -> _Header:
    return _read_header(io.BytesIO(spec.header), "the array")


def _copied_by_row(extent: Extent, header: _Header, copy: Path, resources: Resources) -> Extent:
    """`numpy.save` writes a transposed array, and most of pandas', column by column."""
    step = max(1, _COPIED_BYTES // header.row.itemsize)
    with copy.open("wb") as target:
        offset = target.write(header_of(header.dtype, header.shape))
        for first in range(0, header.shape[0], step):
            resources.threads.check_wanted()
            # It is mapped anew each time, so that the pages that were read do not add up.
            array = np.memmap(extent.path, header.dtype, "r", extent.offset, header.shape, "F")
            target.write(array[first : first + step].tobytes())
        return Extent(str(copy), target.tell(), offset)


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


def repack_fields(value: Any) -> Any:
    """Closes the gaps in a structured array or type."""
    from numpy.lib import recfunctions  # It is slow to load, and few jobs need it.

    return recfunctions.repack_fields(value)


class Npy(SameSize, ColumnStream):
    expansion = 2

    def __init__(self, spec: FormatSpec) -> None:
        super().__init__(spec)
        header = _header_in(spec)
        self._row, self.item_type = header.row, header.dtype
        self.record_bytes = self._row.itemsize
        self.fields = [self._field(text) for text in spec.by]

    @cached_property
    def layout(self) -> Layout:  # type: ignore[override]
        # Not settled in __init__, as a type that cannot be a key can still be stored or mapped.
        key_bytes = self._keys(np.empty(0, self._row)).shape[1]
        return Layout("fixed", key_bytes + self.record_bytes, 0, key_bytes)

    def select(self, columns: Sequence[Any], piece: Buffer) -> Selected:
        rows = np.frombuffer(view_of(piece), self._row)
        narrow = np.ascontiguousarray(repack_fields(rows[list(columns)]))
        numbers, row_bytes = np.arange(len(rows)), narrow.itemsize * prod(self._row.shape)
        data = narrow.reshape(-1).view(np.uint8)
        return Selected(data, numbers * row_bytes, numbers * self.record_bytes)

    def keyed(self, piece: Buffer) -> Buffer:
        rows = np.frombuffer(view_of(piece), np.uint8).reshape(-1, self.record_bytes)
        return np.hstack([self._keys(np.frombuffer(view_of(piece), self._row)), rows]).ravel()

    def unkeyed(self, data: Buffer) -> Buffer:
        rows = np.frombuffer(view_of(data), np.uint8).reshape(-1, self.layout.size)
        return rows[:, -self.record_bytes :].flatten()

    def records(self, piece: bytes) -> Sequence[Any]:
        return np.frombuffer(piece, self._row)  # type: ignore[return-value]

    def batching(self, columns: Sequence[str] | None) -> Batching:
        if columns:
            require_columns(columns, self._row.base.names or ())
        return ArrayBatching(self._row, columns)

    def _field(self, text: str) -> tuple[str, bool]:
        names = self._row.base.names or ()
        name = text if text in names else text.removesuffix(":desc")
        if name not in names:
            known = f"its fields are {', '.join(names)}" if names else "leave out --by"
            if self.spec.keys.parts and not names:
                known = "only a structured array can be partitioned"
            raise InputError(f"the array has no field {name!r}", known)
        return name, name != text

    def _keys(self, rows: NDArray[Any]) -> Bytes:
        if parts := self.spec.keys.parts:
            hashes, marks = RowHashes(len(rows), self.doubts), marks_of(np.zeros(len(rows), bool))
            for name, _ in self.fields:
                hashes.add_array(rows[name], marks)
            return hashes.part_numbers(parts)
        items = rows.reshape(-1)
        keys = [(items[name], descending) for name, descending in self.fields] or [(items, False)]
        each = [
            list(key_columns(values, descending != self.spec.reverse))
            for values, descending in keys
        ]
        if leading := self.spec.keys.unique_by:
            if self._row.shape:
                raise InputError("--unique-by is for an array of one dimension", "use --unique")
            length = sum(column.shape[1] for columns in each[:leading] for column in columns)
            each.append([np.full((len(items), 1), length, "<u4").view(np.uint8)])
        of_items = np.hstack(list(chain(*each)))
        return of_items.reshape(len(rows), of_items.shape[1] * prod(self._row.shape))


class NpyInspector(Inspector[Npy]):
    options = ("reverse", "by", "unique_by")

    def column_names(self, spec: FormatSpec) -> Sequence[str]:
        return _header_in(spec).dtype.names or ()

    def inspect(
        self,
        files: Sequence[InputFile],
        options: ReadOptions,
        resources: Resources,
        notes: list[str],
    ) -> tuple[Npy, list[Extent]]:
        if not files:
            raise InputError("the input has no .npy file", "check the path")
        extents, headers = [], []
        for number, file in enumerate(files):
            with file.path.open("rb") as stream:
                headers.append(header := _read_header(stream, file.label))
                extent = Extent(str(file.path), file.size, stream.tell())
            if extent.length != (announced := header.shape[0] * header.row.itemsize):
                raise InputError(
                    f"{file.label} is truncated or has extra bytes: its header announces "
                    f"{announced} and it has {extent.length}",
                    "save it again",
                )
            _require_one_type({files[0].label: headers[0].row, file.label: header.row})
            if header.is_by_column:
                copy = resources.scratch / f"by-row-{number}"
                extent = _copied_by_row(extent, header, copy, resources)
            extents.append(extent)
        with open(extents[0].path, "rb") as stream:
            first_header = stream.read(extents[0].offset)
        return Npy(self.ordered(FormatSpec("npy", header=first_header), options)), extents

    def excerpt(self, file: Reader, split: Split, options: ReadOptions) -> Excerpt | None:
        with file.open(0) as stream:
            header, top = _read_header(stream, split.name), stream.tell()
        size = header.row.itemsize
        if header.is_by_column or file.size != top + header.shape[0] * size:
            return None
        first, end = (max(position - top, 0) // size for position in (split.start, split.stop))
        own_header = header_of(header.dtype, (end - first, *header.shape[1:]))
        return Excerpt(range(top + first * size, top + end * size), own_header)

    def joined(self, specs: Mapping[str, FormatSpec], notes: list[str]) -> FormatSpec:
        _require_one_type({label: _header_in(spec).row for label, spec in specs.items()})
        return next(iter(specs.values()))

    def narrowed(self, spec: FormatSpec, wanted: Sequence[str]) -> tuple[FormatSpec, list[Any]]:
        if not (names := self.column_names(spec)):
            raise InputError("the array has no fields", "leave out --columns")
        kept = [names[column] for column in by.find_columns(wanted, names, len(names))]
        for name, _ in Npy(spec).fields:
            if name not in kept:
                raise by.dropped_key(name)
        dtype, shape, _ = _header_in(spec)
        header = header_of(repack_fields(dtype[kept]), shape)
        return msgspec.structs.replace(spec, header=header), kept


class NpyWriter(Writer):
    @property
    def has_one_header(self) -> bool:
        return False

    def header(self, size: int) -> bytes:
        header = _header_in(self.spec)
        if (count := size // header.row.itemsize) == header.shape[0]:
            return self.spec.header
        return _header_of_version_2(header.dtype, (count, *header.shape[1:]))
