"""Tables in Python, from any library that speaks Arrow's stream interface, by way of a file."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cdcnet.base.errors import InputError

_ROWS_IN_A_GROUP = 1 << 17
_UNNAMED_COLUMN = "values"


def save(path: Path, value: Any) -> Callable[[], pa.Table]:
    """Returns what loads the file as a table of the same types."""
    try:
        reader = _reader(value)
        if not reader.schema.names:
            raise InputError("the table has no columns; give it one")
        with pq.ParquetWriter(path, reader.schema, compression="none") as writer:
            waiting, rows = [], 0  # a stream's batches may be far too small for row groups
            for batch in reader:
                waiting.append(batch)
                rows += len(batch)
                if rows >= _ROWS_IN_A_GROUP:
                    writer.write_table(pa.Table.from_batches(waiting), _ROWS_IN_A_GROUP)
                    waiting, rows = [], 0
            writer.write_table(pa.Table.from_batches(waiting, reader.schema))
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            f"cannot take this {type(value).__name__} as a table: {error}; convert that column to "
            "a type that Parquet has"
        ) from None
    return partial(_load, path, reader.schema)


def _reader(value: Any) -> pa.RecordBatchReader:
    is_one_column = isinstance(value, pa.ChunkedArray) or type(value).__name__ == "Series"
    if not is_one_column:
        return pa.RecordBatchReader.from_stream(value)
    name = str(getattr(value, "name", None) or _UNNAMED_COLUMN)
    return pa.table({name: pa.chunked_array(value)}).to_reader()


def _load(path: Path, schema: pa.Schema) -> pa.Table:
    """Parquet lacks some of Arrow's types, such as times in seconds."""
    with pq.ParquetFile(path) as file:
        table = file.read()
    columns = [
        column
        if column.type == field.type or pa.types.is_dictionary(field.type)
        else column.cast(field.type)
        for column, field in zip(table.columns, schema, strict=True)
    ]
    fields = [field.with_type(column.type) for field, column in zip(schema, columns, strict=True)]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, schema.metadata))
