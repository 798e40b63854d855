"""A table whose schema is known: from Arrow's batches to keyed records, and on to Parquet."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import compress, takewhile
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Bytes, Ints, first
from cdcnet.base.errors import BadRecordError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.base.text import counted
from cdcnet.base.threads import Threads
from cdcnet.formats import _keyed
from cdcnet.formats.keys.cells import Cells
from cdcnet.formats.keys.doubts import Doubts
from cdcnet.formats.parquet import annotations, columns, folders, footers, pandas_metadata
from cdcnet.formats.parquet.groups import RowGroup, read_group
from cdcnet.formats.parquet.keys import Key, encode_keys, find_keys
from cdcnet.formats.parquet.schemas import schema_of
from cdcnet.formats.parquet.thrift import Struct
from cdcnet.model.records import FormatSpec

_SAMPLED_VALUES = 2048


def _written(
    schema: pa.Schema, batch: pa.RecordBatch | None, metadata: Any = None, **options: Any
) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, schema, **options) as writer:
        if batch is not None:
            writer.write_batch(batch, row_group_size=len(batch))
        if metadata:
            writer.add_key_value_metadata(metadata)
    return sink.getvalue()


def _repeats(array: pa.Array) -> bool:
    """Whether a dictionary is likely to pay. One that is given up on costs time and space."""
    if array.type.num_fields or pa.types.is_dictionary(array.type):
        return True
    sample = array[:_SAMPLED_VALUES]
    try:
        repeated = len(sample) - len(sample.unique())
    except pa.ArrowNotImplementedError:
        return True
    # Among n of d values, about n * n / 2d are repeats. It pays where d is under half the rows.
    return bool(repeated >= min(len(sample) ** 2 / len(array), len(sample) / 2))


class Table:
    def __init__(self, spec: FormatSpec, doubts: Doubts) -> None:
        self.spec = spec
        self._schema = schema_of(spec)
        self.names: list[str] = self._schema.names
        self._plain = [columns.plain_field(field) for field in self._schema]
        self._first_leaves = columns.first_leaves(self._schema)
        self.settings = spec.parquet
        self.row_bytes = spec.parquet.row_bytes
        self._of_files = Table(spec.projection.files, {}) if spec.projection else self
        self._keys: list[Key] = [] if spec.keys.is_unordered else find_keys(spec, self._schema)
        self._doubts = doubts

    def describe(self) -> str:
        codecs = " and ".join(sorted(set(self.settings.codecs))).replace("none", "uncompressed")
        facts = [f"parquet, {counted(len(self._schema), 'column')}, {codecs}"]
        if self.spec.by:
            facts.append(f"by {', '.join(map(self._describe_key, self._keys))}")
        elif self._keys:
            facts.append("by every flat column")
        return "; ".join(facts)

    def _describe_key(self, key: Key) -> str:
        kind = self._schema.types[key.column] if key.is_by_own_type else key.cell_key.kind
        kind = "ordered categories" if key.categories is not None else kind
        return f"{key.cell_key.label} as {kind}"

    def nested_names(self) -> list[str]:
        return [field.name for field in self._plain if field.type.num_fields]

    @property
    def has_range_index(self) -> bool:
        stated = pandas_metadata.stated_range(self._schema.metadata)
        return bool(stated and not stated.is_plain)

    def batches(
        self,
        open_stream: Callable[[], BinaryIO],
        group: RowGroup,
        batch_rows: int,
        threads: Threads,
    ) -> Iterator[pa.RecordBatch]:
        files, projection = self._of_files, self.spec.projection
        kept = list(map(int, projection.columns)) if projection else None
        return read_group(
            files._schema, files.settings, open_stream, group, batch_rows, threads, kept
        )

    def keyed(self, batch: pa.RecordBatch) -> Bytes:
        """A BadRecordError has the number of the row for its offset."""
        rows = len(batch)
        cells = [
            # A column may have no type in a file where it has no values.
            columns.to_column(pa.nulls(rows, field.type) if array.type == pa.null() else array)
            for array, field in zip(batch.columns, self._plain, strict=True)
        ]
        data, starts = columns.pack(cells, rows)
        if (row := first(np.diff(starts) > MAX_RECORD_BYTES)) is not None:
            raise BadRecordError(
                f"the row is over the limit of {MAX_RECORD_BYTES >> 20} MiB",
                row,
                "move its large values out of the table",
            )
        return self._joined(cells, data, starts)

    def with_keys(self, packed: bytes) -> Bytes:
        cells, starts = columns.unpack(packed, self._plain)
        return self._joined(cells, packed, starts)

    def _joined(self, cells: Sequence[columns.Column], packed: Buffer, starts: Ints) -> Bytes:
        columns_of_keys = [cells[key.column] for key in self._keys]
        keys = encode_keys(
            self._keys, columns_of_keys, len(starts) - 1, self.spec.keys, self._doubts
        )
        return _keyed.join(keys, Spans([packed], lengths=np.diff(starts)))[0]

    def records(self, keyed: Buffer) -> list[dict[str, Any]]:
        arrays = columns.to_arrays(keyed, self._plain)
        count = len(arrays) - self.settings.adds_index  # The files have no such column.
        batch = pa.RecordBatch.from_arrays(arrays[:count], self.names[:count])
        rows: list[dict[str, Any]] = batch.to_pylist()
        return rows

    def split_off(self, keyed: Buffer, numbers: Sequence[int]) -> tuple[list[Cells], Spans]:
        unpacked = columns.unpack_keyed(keyed, self._plain)
        cells = [folders.as_text(columns.to_array(unpacked[at], self._plain[at])) for at in numbers]
        rest = [column for at, column in enumerate(unpacked) if at not in numbers]
        data, starts = columns.pack(rest, len(cells[0].marks))
        records, starts = _keyed.join([], Spans([data], lengths=np.diff(starts)))
        return cells, Spans([records], lengths=np.diff(starts))

    @cached_property
    def empty_file(self) -> bytes:
        return footers.MAGIC + footers.Joined(self._empty_footer).ending()

    def write(
        self, chunks: Iterable[Buffer], threads: Threads, is_sorted: bool
    ) -> Iterator[Buffer]:
        """A file with a row group for each chunk of keyed records. With no chunks, nothing."""
        options = self._physical_types | {
            "compression": dict(zip(self._paths, self.settings.codecs, strict=True)),
            "sorting_columns": self._sorting_columns() if is_sorted else None,
            "store_schema": False,
        }
        joined, is_begun = footers.Joined(self._empty_footer), False
        for group, footer in threads.map(partial(self._row_group, options), filter(len, chunks)):
            if not is_begun:
                yield footers.MAGIC
            is_begun = True
            joined.add(footer, len(group))
            yield group
        if is_begun:
            yield joined.ending()

    @cached_property
    def _empty_footer(self) -> Struct:
        metadata = dict(self.settings.other_metadata)
        file = _written(self._schema, None, metadata, **self._physical_types)
        _, footer = footers.split(memoryview(file).cast("B"))
        annotations.restore(footers.schema_of(footer), self.settings.annotations)
        return footer

    @property
    def stored_schema(self) -> object:
        """A joined file has the first one's metadata, whose indices must fit all the categories."""
        dictionaries = [kind for kind in self._schema.types if "dictionary<" in str(kind)]
        return footers.schema_of(self._empty_footer), dictionaries

    @cached_property
    def _paths(self) -> list[str]:
        return [leaf.path for leaf in pq.read_metadata(pa.BufferReader(self.empty_file)).schema]

    @property
    def _physical_types(self) -> dict[str, Any]:
        return {
            "store_decimal_as_integer": self.settings.decimals_are_integers,
            "use_deprecated_int96_timestamps": self.settings.timestamps_are_int96,
        }

    def _sorting_columns(self) -> list[pq.SortingColumn] | None:
        """The first keys, as far as Parquet can say what their order is."""
        return [
            pq.SortingColumn(
                self._first_leaves[key.column], key.cell_key.descending, nulls_first=False
            )
            for key in takewhile(self._readers_agree_on, self._keys)
        ] or None

    def _readers_agree_on(self, key: Key) -> bool:
        """Readers trust a declared order, and skip their own sort."""
        leaf, kind = self._first_leaves[key.column], key.plain
        return (
            key.is_by_own_type
            and key.categories is None
            and not pa.types.is_floating(kind)  # Some rank NaN highest, and some -0 below 0.
            and not annotations.is_interval(leaf, self.settings.annotations)
            and not (pa.types.is_timestamp(kind) and self.settings.timestamps_are_int96)
        )

    def arrays(self, keyed: Buffer) -> list[pa.Array]:
        """They have plain types, but for those whose categories are in an order."""
        arrays = columns.to_arrays(keyed, self._plain)
        for column, known in self.settings.categories:
            categories = columns.binary_array(known, arrays[column].type)
            arrays[column] = columns.as_categories(arrays[column], categories)
        return arrays

    def _row_group(self, options: dict[str, Any], keyed: Buffer) -> tuple[memoryview, Struct]:
        arrays = self.arrays(keyed)
        fields = [field.with_type(one.type) for field, one in zip(self._plain, arrays, strict=True)]
        batch = pa.RecordBatch.from_arrays(arrays, schema=pa.schema(fields))
        repeats = np.repeat(list(map(_repeats, arrays)), np.diff(self._first_leaves))
        options = options | {"use_dictionary": list(compress(self._paths, repeats))}
        return footers.split(memoryview(_written(batch.schema, batch, **options)).cast("B"))
