"""An iterator of batches: of arrays, of tables, or of lines. It is saved in files first."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, starmap
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.base.scratch import Resources
from cdcnet.formats.npy import header_of
from cdcnet.formats.parquet import ParquetInspector, require_pyarrow
from cdcnet.io.sources.base import Context, Given, Input, Source
from cdcnet.io.sources.files import open_files
from cdcnet.io.sources.names import is_list
from cdcnet.io.sources.table import AsParquet

_LABEL = "the batches"
_FILE_BYTES = 128 * MIB


class GivenBatches(NamedTuple):
    first: Any
    rest: Iterator[Any]


def repeatable(given: object) -> object:
    """Each kind of source may look at it, so a generator of paths becomes a list."""
    if not is_list(given) or _is_batch(given):
        return given
    items = iter(cast(Iterable[object], given))
    if (first := next(items, None)) is None:
        return given if isinstance(given, Sequence) else []
    if _is_batch(first) or (isinstance(first, list) and not isinstance(given, Sequence)):
        return GivenBatches(first, items)
    return [first, *items] if isinstance(given, Iterator) else given


def _is_batch(value: object) -> bool:
    is_array = hasattr(value, "__array__") and not isinstance(value, np.generic)
    return is_array or hasattr(value, "__arrow_c_stream__") or isinstance(value, Mapping)


class BatchSource(Source, Given, frozen=True):
    kind = "batches"

    @classmethod
    def claims(cls, given: object) -> bool:
        return isinstance(given, GivenBatches)

    @classmethod
    def open_input(cls, given: Any, context: Context) -> Input:
        first, batches = given.first, enumerate(chain([given.first], given.rest), 1)
        options, resources = context.options.reading, context.resources
        if _is_table(first):
            require_pyarrow()
            options.refuse_all_but("parquet", ParquetInspector.options)
            return AsParquet(_tables(batches), context, is_streamed=True)
        if isinstance(first, list):
            paths, name = [resources.saved(starmap(_lines, batches))], options.format or "lines"
        else:
            paths, name = _saved_arrays(batches, resources), "npy"
        aliases = dict.fromkeys(map(str, paths), _LABEL)
        found = open_files(list(aliases), context.reading(replace(options, format=name)), aliases)
        found.names = [_LABEL]

        return found


def _is_table(batch: object) -> bool:
    """Columns of which one has several dimensions are the fields of an array."""
    if isinstance(batch, Mapping):
        return not any(
            getattr(column, "ndim", 1) > 1 and column.dtype != object for column in batch.values()
        )
    has_rows = isinstance(batch, list) and batch and isinstance(batch[0], Mapping)
    return bool(has_rows) or hasattr(batch, "__arrow_c_stream__")


def _unlike(number: int, why: object) -> InputError:
    return InputError(
        f"batch {number} does not fit: {why!s:.200}", "give all batches the same columns and types"
    )


def _lines(number: int, batch: Any) -> bytes:
    if not (isinstance(batch, list) and all(isinstance(line, str | bytes) for line in batch)):
        raise _unlike(number, "a list must be of lines, as str or bytes")
    lines = [one.encode() if isinstance(one, str) else one for one in batch]
    data = b"".join(line.removesuffix(b"\n") + b"\n" for line in lines)
    if data.count(b"\n") != len(lines):
        raise InputError(
            f"a record of batch {number} has a line break in it, and so would become several",
            "give it as a column, as in {'text': records}",
        )
    return data


def _array(batch: Any) -> NDArray[Any]:
    if not isinstance(batch, Mapping):
        return np.asarray(batch).copy()  # The iterator may fill the same memory again.
    columns = {name: np.asarray(column) for name, column in batch.items()}
    rows, *others = set(map(len, columns.values()))
    if others:
        raise ValueError("its columns differ in length")
    array = np.empty(rows, [(name, one.dtype, one.shape[1:]) for name, one in columns.items()])
    for name, column in columns.items():
        array[name] = column
    return array


def _saved_arrays(batches: Iterator[tuple[int, Any]], resources: Resources) -> list[Path]:
    """Each file starts with its number of rows, so small batches are joined for one."""
    paths, waiting, size, first = [], list[NDArray[Any]](), 0, None

    def save() -> None:
        shape = sum(map(len, waiting)), *waiting[0].shape[1:]
        chunks = (one.reshape(-1).view(np.uint8) for one in waiting)
        paths.append(resources.saved(chain([header_of(waiting[0].dtype, shape)], chunks)))
        waiting.clear()

    for number, batch in batches:
        try:
            array = _array(batch)
        except (TypeError, ValueError) as error:
            raise _unlike(number, error) from None
        if array.dtype.hasobject or not array.ndim:
            raise _unlike(number, "it is no array of numbers or of fixed-width strings")
        if (kind := f"{array.shape[1:]} {array.dtype}") != (first := first or kind):
            raise _unlike(number, f"it has rows of {kind}, and the first has {first}")
        waiting.append(array)
        if (size := size + array.nbytes) >= _FILE_BYTES:
            save()
            size = 0
    if waiting:
        save()
    return paths


def _tables(batches: Iterator[tuple[int, Any]]) -> object:
    import pyarrow as pa

    def table_of(number: int, batch: Any, schema: pa.Schema | None) -> pa.Table:
        try:
            if isinstance(batch, list):
                batch = {
                    name: [row.get(name) for row in batch] for name in dict.fromkeys(chain(*batch))
                }
            elif type(batch).__module__.startswith("pandas") and batch.index.names == [None]:
                batch = pa.Table.from_pandas(batch, preserve_index=False).replace_schema_metadata()
            table = pa.table(dict(batch) if isinstance(batch, Mapping) else batch)
            if schema and len(table) and set(table.schema.names) != set(schema.names):
                raise ValueError(
                    f"it has the columns {table.schema.names}, and the first has {schema.names}"
                )
            return table.select(schema.names).cast(schema) if schema and len(table) else table
        except (pa.ArrowException, TypeError, ValueError, AttributeError) as error:
            raise _unlike(number, error) from None

    first = table_of(*next(batches), None)
    tables = chain([first], (table_of(*one, first.schema) for one in batches))
    each = (batch for table in tables if len(table) for batch in table.to_batches())
    return pa.RecordBatchReader.from_batches(first.schema, each)
