"""One row group of any input file, as batches with the columns and the units of the whole table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cdcnet.formats.parquet import int96, pandas_metadata, reading
from cdcnet.formats.parquet.writer_options import WriterOptions

Batches = Iterator[pa.RecordBatch]


class RowGroup(NamedTuple):
    footer: pq.FileMetaData
    number: int
    first_row: int
    file_rows: int


def _as_stored(
    open_with: Callable[[list[int]], pq.ParquetFile], group: int, rows: int, few_valued: list[int]
) -> Batches:
    """`open_with` gets the leaves to read as dictionaries, which is quicker for the few valued."""
    done = 0
    if few_valued:
        # pyarrow refuses that for some encodings, and any page may be the first to have one.
        with suppress(OSError, pa.ArrowNotImplementedError):
            for batch in reading.batches(open_with(few_valued), group, rows):
                yield batch
                done += len(batch)
            return
    for batch in reading.batches(open_with([]), group, rows):
        if len(batch) > done:
            yield batch.slice(done)
        done = max(done - len(batch), 0)


def _with_columns_from(others: Batches, positions: Sequence[int], batches: Batches) -> Batches:
    """Put the columns of another reading of the same rows at these positions."""
    ahead: list[pa.RecordBatch] = []
    for batch in batches:
        while sum(map(len, ahead)) < len(batch):
            ahead.append(next(others))
        joined = pa.concat_batches(ahead)
        for position, field, array in zip(positions, joined.schema, joined.columns, strict=True):
            batch = batch.set_column(position, field, array[: len(batch)])
        ahead = [joined.slice(len(batch))]
        yield batch


def index_values(index: range) -> pa.Array:
    values = index.start + index.step * np.arange(len(index), dtype=np.int64)
    return pa.Array.from_buffers(pa.int64(), len(index), [None, pa.py_buffer(values)])


def _with_index(batches: Batches, field: pa.Field, index: range) -> Batches:
    for batch in batches:
        yield batch.append_column(field, index_values(index[: len(batch)]))
        index = index[len(batch) :]


def read_group(
    schema: pa.Schema,
    writer_options: WriterOptions,
    open_stream: Callable[[], BinaryIO],
    group: RowGroup,
    batch_rows: int,
) -> Batches:
    def open_with(
        few_valued: list[int], int96_unit: str = writer_options.int96_unit
    ) -> pq.ParquetFile:
        return reading.open_file(open_stream(), int96_unit, group.footer, few_valued)

    leaves = len(writer_options.codecs) - writer_options.adds_index
    few_valued = writer_options.few_valued if group.footer.num_columns >= leaves else []
    batches = _as_stored(open_with, group.number, batch_rows, few_valued)
    if writer_options.microsecond_columns:
        coarse = open_with([], "us")
        leaves_of = int96.columns_of(coarse)
        if positions := sorted(leaves_of.keys() & writer_options.microsecond_columns):
            wanted = [leaf for column in positions for leaf in leaves_of[column]]
            times = reading.batches(coarse, group.number, batch_rows, wanted)
            batches = _with_columns_from(times, positions, batches)
    if writer_options.adds_index and len(stored := open_with([]).schema_arrow) < len(schema):
        index = pandas_metadata.range_index(stored.metadata, group.file_rows).values
        batches = _with_index(batches, schema.field(-1), index[group.first_row :])
    return batches
