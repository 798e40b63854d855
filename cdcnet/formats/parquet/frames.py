"""Tables in Python, from any library that speaks Arrow's stream interface."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from msgspec.structs import replace

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Ints, first
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.base.threads import Threads
from cdcnet.formats import _keyed, keyed
from cdcnet.formats.keys import by
from cdcnet.formats.keys.doubts import Doubts, refuse_uncleared
from cdcnet.formats.parquet import (
    Parquet,
    ParquetInspector,
    columns,
    pandas_metadata,
    stand_ins,
    taking,
)
from cdcnet.formats.parquet.groups import index_values
from cdcnet.formats.parquet.keys import Key, encode_keys, find_keys
from cdcnet.formats.parquet.projection import narrow_schema
from cdcnet.formats.parquet.reading import INT128_COMPLAINT
from cdcnet.formats.parquet.stand_ins import StandIn
from cdcnet.formats.row_keys import ROW_NUMBER
from cdcnet.model.format_settings import KeySettings, ParquetSettings
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import FormatSpec

_ROWS_IN_A_GROUP = 1 << 17
_GROUP_BYTES = 16 << 20  # A group of long rows ends sooner.
_KEYED_ROWS = 1 << 16  # So many rows get their keys in one call.
_KEYED_BYTES = 1 << 28  # Fewer do where the key columns would be larger than this.
_UNNAMED_COLUMN = "values"


def save(stream: IO[bytes], value: Any) -> None:
    """Write it as a Parquet file, a row group at a time."""
    with _refusing(value):
        reader = _reader(value)
        each = [stand_ins.by_value(field, _is_duckdb(value)) for field in reader.schema]
        _write(stream, reader, each)


class MemoryTable:
    """A whole table in memory, whose rows are to be put into another order."""

    def __init__(self, value: Any) -> None:
        self._value = value
        with _refusing(value):
            table = taking.with_one_dictionary_each(_reader(value).read_all())
        self.rows: int = table.num_rows
        self._adds_index = pandas_metadata.needs_index_column([table.schema], [self.rows])
        if self._adds_index:
            schema = pandas_metadata.with_index_column(table.schema, self.rows)
            index = pandas_metadata.range_index(table.schema.metadata, self.rows).values
            table = pa.Table.from_arrays([*table.columns, index_values(index)], schema=schema)
        self._table = table

    def keep_columns(self, wanted: Sequence[str], *keys: Sequence[str]) -> list[tuple[str, ...]]:
        """Returns what a flag would now say of each list of keys."""
        table, names = self._table, self._table.column_names
        kept = by.find_columns(wanted, names, len(names))
        schema = narrow_schema(table.schema, kept)
        self._table = pa.Table.from_arrays(list(map(table.column, kept)), schema=schema)
        self._adds_index = False
        return [by.among(some, names, len(names), kept) for some in keys]

    def keyed_rows(self, options: ReadOptions, parts: int | None, threads: Threads) -> list[Bytes]:
        """Each row's key and number, as records. A BadRecordError has a row for its offset."""
        with _refusing(self._value):
            each = [
                stand_ins.by_value(field, has_enums=False)
                if parts and stand_ins.needs_ranks(field.type)
                else stand_ins.for_key(field, column, _is_duckdb(self._value))
                for field, column in zip(self._table.schema, self._table.columns, strict=True)
            ]
            keys, settings = self._find_keys(each, options)
            settings = replace(settings, parts=parts or 0)
            key_bytes = sum(self._table.column(key.column).get_total_buffer_size() for key in keys)
            step = max(1, min(_KEYED_ROWS, self.rows * _KEYED_BYTES // max(key_bytes, 1)))
            steps = (range(self.rows)[at : at + step] for at in range(0, self.rows, step))
            doubts: Doubts = {}
            records = threads.each(
                lambda rows: self._keyed(rows, keys, each, settings, doubts), steps
            )
        refuse_uncleared([doubts], "the table")
        return records

    def take(self, order: Ints, threads: Threads) -> pa.Table:
        """The rows with these numbers, in this order."""
        with _refusing(self._value):
            return taking.take(self._table, order, threads)

    def _find_keys(
        self, each: Sequence[StandIn], options: ReadOptions
    ) -> tuple[list[Key], KeySettings]:
        """They are those of a Parquet file with the same columns."""
        table = self._table
        schema = pa.schema(
            pa.field(name, one.type) for name, one in zip(table.column_names, each, strict=True)
        )
        categories = {
            number: table.column(number).chunk(0).dictionary.cast(pa.large_binary()).to_pylist()
            for number, kind in enumerate(schema.types)
            if pa.types.is_dictionary(kind) and kind.ordered
        }
        written = ParquetSettings(
            [], categories=list(categories.items()), adds_index=self._adds_index
        )
        spec = FormatSpec("parquet", header=schema.serialize().to_pybytes(), table=written)
        spec = ParquetInspector(Parquet).ordered(spec, options)
        return find_keys(spec, schema), spec.keys

    def _keyed(
        self,
        rows: range,
        keys: Sequence[Key],
        each: Sequence[StandIn],
        settings: KeySettings,
        doubts: Doubts,
    ) -> Bytes:
        count, size = len(rows), ROW_NUMBER.itemsize
        try:
            cells = []
            for key in keys:
                chunks = self._table.column(key.column)[rows.start : rows.stop].chunks
                array = chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
                cells.append(columns.to_column(each[key.column].encode(array)))
            spans = encode_keys(keys, cells, count, settings, doubts)
        except BadRecordError as error:
            raise error.moved(rows[error.offset]) from None
        numbers = np.arange(rows.start, rows.stop, dtype=ROW_NUMBER).view(np.uint8)
        records, _ = _keyed.join(
            spans, Spans([numbers], np.arange(count) * size, np.full(count, size))
        )
        if len(records) > MAX_RECORD_BYTES:
            lengths = np.diff(keyed.LAYOUT.ends(records), prepend=0)
            if (row := first(lengths > MAX_RECORD_BYTES)) is not None:
                raise BadRecordError(
                    f"the key is over the limit of {MAX_RECORD_BYTES >> 20} MiB",
                    rows[row],
                    "choose another",
                )
        return records


@contextmanager
def _refusing(value: Any) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, TypeError, ValueError) as error:
        is_int128 = "_pli128" in str(error) or "_plu128" in str(error)
        cause = f"{error}; convert that column to a type that Parquet has"
        raise InputError(
            f"cannot take this {type(value).__name__} as a table: "
            f"{INT128_COMPLAINT if is_int128 else cause}"
        ) from None


def _is_duckdb(value: Any) -> bool:
    return type(value).__module__.lstrip("_").startswith("duckdb")


def _reader(value: Any) -> pa.RecordBatchReader:
    if isinstance(value, pa.ChunkedArray):
        value = pa.table({_UNNAMED_COLUMN: value})
    elif type(value).__name__ == "Series":  # As a frame, it keeps its index or its categories.
        value = value.to_frame(str(value.name or _UNNAMED_COLUMN))
    # One that is a reader already keeps the errors of its source as they are.
    is_reader = isinstance(value, pa.RecordBatchReader)
    reader = value if is_reader else pa.RecordBatchReader.from_stream(value)
    if not reader.schema.names:
        raise InputError("the table has no columns", "give it one")
    return reader


def _write(stream: IO[bytes], reader: pa.RecordBatchReader, each: Sequence[StandIn]) -> None:
    fields = [field.with_type(one.type) for field, one in zip(reader.schema, each, strict=True)]
    schema = pa.schema(fields, reader.schema.metadata)
    with pq.ParquetWriter(stream, schema, compression="none") as writer:
        waiting, rows, size = [], 0, 0  # a stream's batches may be far too small for row groups
        for batch in reader:
            arrays = [one.encode(array) for one, array in zip(each, batch.columns, strict=True)]
            waiting.append(pa.RecordBatch.from_arrays(arrays, schema=schema))
            rows, size = rows + len(batch), size + batch.nbytes
            if rows >= _ROWS_IN_A_GROUP or size >= _GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(waiting), _ROWS_IN_A_GROUP)
                waiting, rows, size = [], 0, 0
        writer.write_table(pa.Table.from_batches(waiting, schema))
