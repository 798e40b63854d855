"""Tables in Python, from any library that speaks Arrow's stream interface, by way of a file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cdcnet.base.errors import InputError
from cdcnet.formats.parquet import stand_ins
from cdcnet.formats.parquet.reading import INT128_COMPLAINT
from cdcnet.formats.parquet.stand_ins import StandIn

_ROWS_IN_A_GROUP = 1 << 17
_UNNAMED_COLUMN = "values"


def save(path: Path, value: Any) -> None:
    """For others to read: each column has its own values."""
    with _refusing(value):
        reader = _reader(value)
        _write(
            path, reader, [stand_ins.by_value(field, _is_duckdb(value)) for field in reader.schema]
        )


def save_for_return(path: Path, value: Any) -> Callable[[], pa.Table]:
    """Returns what loads the file as a table of the same types."""
    with _refusing(value):
        reader = _reader(value)
        if any(map(stand_ins.needs_ranks, reader.schema.types)):
            table = stand_ins.with_one_dictionary_each(reader.read_all())
            reader, columns = table.to_reader(), table.columns
        else:
            columns = [None] * len(reader.schema)
        each = [
            stand_ins.for_return(field, column, _is_duckdb(value))
            for field, column in zip(reader.schema, columns, strict=True)
        ]
        _write(path, reader, each)
    return partial(_load, path, reader.schema, each)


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
    reader = pa.RecordBatchReader.from_stream(value)
    if not reader.schema.names:
        raise InputError("the table has no columns; give it one")
    return reader


def _write(path: Path, reader: pa.RecordBatchReader, each: Sequence[StandIn]) -> None:
    fields = [field.with_type(one.type) for field, one in zip(reader.schema, each, strict=True)]
    schema = pa.schema(fields, reader.schema.metadata)
    with pq.ParquetWriter(path, schema, compression="none") as writer:
        waiting, rows = [], 0  # a stream's batches may be far too small for row groups
        for batch in reader:
            arrays = [one.encode(array) for one, array in zip(each, batch.columns, strict=True)]
            waiting.append(pa.RecordBatch.from_arrays(arrays, schema=schema))
            rows += len(batch)
            if rows >= _ROWS_IN_A_GROUP:
                writer.write_table(pa.Table.from_batches(waiting), _ROWS_IN_A_GROUP)
                waiting, rows = [], 0
        writer.write_table(pa.Table.from_batches(waiting, schema))


def _load(path: Path, schema: pa.Schema, each: Sequence[StandIn]) -> pa.Table:
    """The file's metadata is the one that fits the new order, and it may have an index more."""
    with pq.ParquetFile(path) as file:
        # One by one, as pyarrow cannot join row groups that have dictionaries in their lists.
        groups = list(map(file.read_row_group, range(file.num_row_groups)))
        table = pa.concat_tables(groups or [file.read()])
    for position, (field, stand_in) in enumerate(zip(schema, each, strict=True)):
        column = table.column(position)
        chunks = column.chunks or [pa.nulls(0, column.type)]
        column = pa.chunked_array(list(map(stand_in.decode, chunks)))
        table = table.set_column(position, field.with_type(column.type), column)
    return table
