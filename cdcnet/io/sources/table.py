"""A table in the caller's memory: anything with Arrow's stream interface.

A sort or a shuffle needs only each row's key and number, so the rows themselves never leave the
caller, and are picked in their new order at the end. Any other job gets the table as Parquet.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, BinaryIO

import msgspec
import numpy as np

from cdcnet import formats
from cdcnet.base import machine
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.errors import BadRecordError, InputError, os_errors_as
from cdcnet.base.limits import CLIENT_SPOOL_BYTES
from cdcnet.formats.inspector import InputFile
from cdcnet.formats.parquet import Parquet, ParquetInspector, require_pyarrow
from cdcnet.formats.readers import MemoryReader, Reader
from cdcnet.formats.row_keys import ROW_KEYS, ROW_NUMBER, ROW_NUMBERS
from cdcnet.io.sources.base import Context, Given, Input, OwnInput, ReturnedInput, Source
from cdcnet.model.records import Extent

_FORMAT = "parquet"
_LABEL = "the table"
_PART_OF_MEMORY = 1 / 4  # A stream that is larger as Parquet goes on in a temporary file.


class TableSource(Source, Given, frozen=True):
    kind = "table"
    returned_as = "a table"

    @classmethod
    def claims(cls, given: object) -> bool:
        return hasattr(given, "__arrow_c_stream__")

    @classmethod
    def open_input(cls, given: object, context: Context) -> Input:
        require_pyarrow()
        options = context.options.reading
        if options.format not in (None, _FORMAT):
            raise InputError(f"a table is read as {_FORMAT} is", "leave out the format")
        options.refuse_all_but(_FORMAT, ParquetInspector.options)
        return (_RowOrder if context.is_returned else AsParquet)(given, context)


class _RowOrder(ReturnedInput):
    names = ("table",)

    def __init__(self, value: object, context: Context) -> None:
        from cdcnet.formats.parquet import frames

        options, self._threads = context.options.reading, context.resources.threads
        self._frame = frames.MemoryTable(value)
        if columns := context.options.columns:
            keys, leading = self._frame.keep_columns(columns, options.by, options.unique_by)
            options = msgspec.structs.replace(options, by=keys, unique_by=leading)
        self._records: Sequence[Buffer]
        if options.wants_order:
            try:
                self._records, spec = (
                    self._frame.keyed_rows(options, context.parts, self._threads),
                    ROW_KEYS,
                )
            except BadRecordError as error:
                raise error.located(f"{_LABEL}, row {error.offset + 1}") from None
        else:
            self._records = [np.arange(self._frame.rows, dtype=ROW_NUMBER).view(np.uint8)]
            spec = ROW_NUMBERS
        super().__init__(TableSource(sum(map(len, self._records))), formats.open_codec(spec))

    def keep_columns(self, wanted: Sequence[str]) -> None:
        """The table has lost the others already, and its records are only keys."""

    def open(self) -> Reader:
        return MemoryReader(self._records)

    def result(self, records: Sequence[Buffer]) -> object:
        self._records = []  # The sorted table needs the memory.
        chunks = [np.frombuffer(view_of(chunk), np.uint8) for chunk in records]
        order = np.concatenate([np.empty(0, np.uint8), *chunks]).view(ROW_NUMBER)
        return self._frame.take(order, self._threads)


class _SharedStream(Reader):
    """An open file as an input of one extent. Its threads take turns."""

    def __init__(self, stream: IO[bytes]) -> None:
        super().__init__([Extent(_LABEL, stream.tell())])
        self._stream = stream
        self._reading = threading.Lock()

    def read_extent(self, index: int, target: memoryview, offset: int) -> None:
        with self._reading:
            self._stream.seek(offset)
            target[:] = self._stream.read(len(target))


@dataclass(frozen=True, kw_only=True)
class _Written(InputFile):
    reader: Reader

    def open(self) -> BinaryIO:
        return self.reader.open(0)


class AsParquet(OwnInput):
    names: Sequence[str] = ("table",)

    def __init__(self, value: object, context: Context, is_streamed: bool = False) -> None:
        """What `is_streamed` was never all in memory, and is not to be so now."""
        from cdcnet.formats.parquet import frames

        resources = context.resources
        most_bytes = (
            CLIENT_SPOOL_BYTES if is_streamed else int(machine.memory_bytes() * _PART_OF_MEMORY)
        )
        with os_errors_as(InputError, f"cannot save {_LABEL} in {resources.spill_folder}"):
            stream = SpooledTemporaryFile(most_bytes, dir=str(resources.spill_folder))  # noqa: SIM115
            resources.keep(stream)
            frames.save(stream, value)
        self._reader = reader = _SharedStream(stream)
        file, notes = _Written(_LABEL, Path(_LABEL), reader.size, reader=reader), list[str]()
        found, _ = ParquetInspector(Parquet).inspect(
            [file], context.options.reading, resources, notes
        )
        self.notes_on_storing = notes
        super().__init__(TableSource(reader.size), found)

    def open(self) -> Reader:
        return self._reader

    def locate(self, error: BadRecordError) -> InputError:
        from cdcnet.formats.parquet.pieces import describe_row

        return error.located(f"{_LABEL}, {describe_row(self._reader, error.offset)}")
