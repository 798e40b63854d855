"""A dataset's Parquet files as Arrow's batches, with the types that pyarrow reads them with."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any

import pyarrow as pa

from cdcnet.base.arrays import Bytes, Ints
from cdcnet.base.threads import ONE_THREAD
from cdcnet.formats.batches import USUAL_BATCH_BYTES, Batching, require_columns
from cdcnet.formats.parquet import columns, reading
from cdcnet.formats.parquet.groups import side_by_side
from cdcnet.formats.parquet.table import Table
from cdcnet.formats.readers import Reader


class ArrowBatching(Batching):
    def __init__(self, table: Table, names: Sequence[str] | None) -> None:
        options, every = table.settings, range(len(table.names))
        if names:
            require_columns(names, table.names)
        self._wanted = list(map(table.names.index, names)) if names else list(every)
        self._batch_rows = ceil(USUAL_BATCH_BYTES / max(table.row_bytes, 1))
        # A reading has one unit for all its INT96 timestamps, and some columns need another.
        self._by_unit: dict[str, list[int]] = {}
        fields: dict[int, pa.Field] = {}
        empty = table.empty_file
        for column in sorted(self._wanted):
            unit = "us" if column in options.microsecond_columns else options.int96_unit
            self._by_unit.setdefault(unit, []).append(column)
        for unit, numbers in self._by_unit.items():
            schema = reading.open_file(pa.BufferReader(empty), unit).schema_arrow
            fields |= {column: schema.field(column) for column in numbers}
        self._first_leaves = columns.first_leaves(schema)
        self.open_columns = max(len(self._leaves(self._wanted)), 1)
        self.arrow_schema = pa.schema([fields[column] for column in self._wanted], schema.metadata)
        self._table, self.kind = table, self.arrow_schema

    def joined(self, batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
        """Even one is copied, as a slice would keep, and pickle, all that it was cut from."""
        return pa.concat_batches(batches)

    def of_bare(self, data: Bytes, starts: Ints) -> pa.RecordBatch:
        arrays = self._table.arrays(data[starts[0] : starts[-1]])
        each = zip(self._wanted, self.arrow_schema.types, strict=True)
        typed = [columns.as_type(arrays[column], kind) for column, kind in each]
        return pa.RecordBatch.from_arrays(typed, schema=self.arrow_schema)

    def items(self, batch: pa.RecordBatch) -> list[Any]:
        rows: list[Any] = batch.to_pylist()
        return rows

    def batches(self, file: Reader) -> Iterator[pa.RecordBatch]:
        if not file.size:
            return
        opened = {unit: reading.open_file(file.open(0), unit) for unit in self._by_unit}
        places = {column: place for place, column in enumerate(sorted(self._wanted))}
        for group in reading.filled_groups(next(iter(opened.values()))):
            readings = [
                (some, reading.batches(opened[unit], group, self._batch_rows, self._leaves(some)))
                for unit, some in self._by_unit.items()
            ]
            for batch in side_by_side(readings, ONE_THREAD):
                arrays = [batch.column(places[column]) for column in self._wanted]
                yield pa.RecordBatch.from_arrays(arrays, schema=self.arrow_schema)

    def _leaves(self, numbers: Sequence[int]) -> list[int]:
        return [leaf for n in numbers for leaf in range(*self._first_leaves[n : n + 2])]
