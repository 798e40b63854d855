"""From Parquet files to their one schema, the manner of their writing, and the size of a row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.limits import MIB
from cdcnet.base.threads import Threads
from cdcnet.formats.base import InputFile
from cdcnet.formats.parquet import annotations, columns, footers, reading
from cdcnet.formats.parquet.manner import Manner
from cdcnet.formats.parts import Part
from cdcnet.specs.records import FormatSpec

_FEW_VALUED_BYTES = 2  # for each row
_SAMPLED_FILES = 4
_SAMPLED_ROWS = 128
_SCANNED_ROWS = 1 << 16
_MOST_CATEGORY_BYTES = MIB
_USUAL_PAGE_BYTES = MIB
_MICROSECONDS_WITH_NANOSECONDS = 2**63 // 1000


@contextmanager
def _opened(file: InputFile, int96_unit: str = "ns") -> Iterator[pq.ParquetFile]:
    try:
        with file.path.open("rb") as stream, reading.damage_at(0):
            yield reading.open_file(stream, int96_unit)
    except BadRecordError as error:
        raise InputError(f"{file.label}: {error}") from None


def _filled_groups(file: pq.ParquetFile) -> list[int]:
    footer = file.metadata
    return [group for group in range(footer.num_row_groups) if footer.row_group(group).num_rows > 0]


def _int96_leaves(file: pq.ParquetFile) -> list[int]:
    return [index for index, leaf in enumerate(file.schema) if leaf.physical_type == "INT96"]


def _timestamps(array: pa.Array) -> Iterator[np.ndarray]:
    if pa.types.is_struct(array.type):
        for field in array.flatten():
            yield from _timestamps(field)
    elif array.type.num_fields:
        yield from _timestamps(array.values)
    elif pa.types.is_timestamp(array.type):
        yield columns.to_column(array.drop_null()).values.view(np.int64)


def _fits_nanoseconds(file: InputFile) -> bool:
    """An INT96 such as Spark's 9999-12-31 would wrap around in them, with no error."""
    with _opened(file, "us") as opened:
        leaves = _int96_leaves(opened)
        return not leaves or all(
            np.abs(times).max(initial=0) < _MICROSECONDS_WITH_NANOSECONDS
            for group in _filled_groups(opened)
            for batch in reading.batches(opened, group, _SCANNED_ROWS, leaves)
            for array in batch.columns
            for times in _timestamps(array)
        )


@dataclass(frozen=True)
class _Facts:
    file: InputFile
    schema: pa.Schema
    rows: int
    plain_bytes: int  # of its pages before they were compressed
    page_bytes: int  # of those that are open at once: one of each column, and its dictionary
    categories: dict[int, dict[bytes, None]]


def _categories(file: pq.ParquetFile) -> dict[int, dict[bytes, None]]:
    """Each row group has its own, and gives them all with its first row."""
    schema = file.schema_arrow
    wanted = [index for index, field in enumerate(schema) if pa.types.is_dictionary(field.type)]
    leaves = columns.first_leaves(schema)
    found: dict[int, dict[bytes, None]] = {column: {} for column in wanted}
    for group in _filled_groups(file) if wanted else ():
        batch = next(reading.batches(file, group, 1, [leaves[column] for column in wanted]))
        for known, array in zip(found.values(), batch.columns, strict=True):
            if _size(known) <= _MOST_CATEGORY_BYTES:
                known |= dict.fromkeys(array.dictionary.cast(pa.large_binary()).to_pylist())
    return found


def _size(categories: dict[bytes, None]) -> int:
    return sum(map(len, categories)) + len(categories)


def _facts(int96_unit: str, file: InputFile) -> _Facts:
    with _opened(file, int96_unit) as opened:
        groups = [opened.metadata.row_group(group) for group in _filled_groups(opened)]
        rows, schema = sum(group.num_rows for group in groups), opened.schema_arrow
        plain_bytes = sum(max(group.total_byte_size, 0) for group in groups)
        largest = max((group.total_byte_size for group in groups), default=0)
        page_bytes = min(max(largest, 0), 2 * _USUAL_PAGE_BYTES * opened.metadata.num_columns)
        facts = _Facts(file, schema, rows, plain_bytes, page_bytes, _categories(opened))
    if not schema.names:
        raise InputError(f"{file.label} has no columns; leave it out")
    for folder in file.partitions:
        if (name := folder.partition("=")[0]) not in schema.names:
            raise InputError(
                f"{file.label} is in Hive's partition {folder}, and the column {name!r} would be "
                "lost; sort one partition at a time, or write that column into the files"
            )
    return facts


def _one_schema(found: Sequence[_Facts]) -> pa.Schema:
    model = found[0]
    fields = list(model.schema)
    for other in found[1:]:
        if other.schema.names != model.schema.names:
            raise InputError(
                f"{other.file.label} has other columns than {model.file.label}, or another order "
                "of them; sort them apart"
            )
        for index, (one, two) in enumerate(zip(fields, other.schema, strict=True)):
            kinds = {columns.plain_type(field.type) for field in (one, two)} - {pa.null()}
            if len(kinds) > 1:
                raise InputError(
                    f"column {one.name!r} holds {two.type} in {other.file.label}, but {one.type} "
                    "in the files before it; convert them to one type"
                )
            typed = two if one.type == pa.null() else one
            fields[index] = typed.with_nullable(one.nullable or two.nullable)
    return pa.schema(fields, model.schema.metadata)


def _with_categories(
    schema: pa.Schema, found: Sequence[_Facts]
) -> tuple[pa.Schema, dict[int, list[bytes]]]:
    """Indices that were wide enough for each row group may not be so for all together."""
    categories = {}
    for column, field in enumerate(schema):
        if pa.types.is_dictionary(field.type):
            known = {one: None for facts in found for one in facts.categories.get(column, ())}
            if is_kept := _size(known) <= _MOST_CATEGORY_BYTES:
                categories[column] = list(known)
            bits = field.type.index_type.bit_width - pa.types.is_signed_integer(
                field.type.index_type
            )
            if bits < 31 and (not is_kept or len(known) > 1 << bits):
                wider = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
                schema = schema.set(column, field.with_type(wider))
    return schema, categories


def _manner(
    model: InputFile, schema: pa.Schema, int96_unit: str, categories: dict[int, list[bytes]]
) -> Manner:
    with _opened(model, int96_unit) as opened:
        footer, leaves = opened.metadata, list(opened.schema)
        try:
            elements, chunks = footers.read_start(Part(model.path, model.size))
            lost = annotations.find(elements)
        except (LookupError, TypeError, AttributeError, RecursionError):
            raise pa.ArrowInvalid("its footer is not as the standard has it") from None
        *firsts, count = columns.first_leaves(schema)
        # The model has fewer leaves if it has no type for a column that is nested elsewhere.
        codecs = [chunk.codec for chunk in chunks] or [footers.USUAL_CODEC]
        few_valued = [
            leaf
            for leaf, kind in zip(firsts, schema.types, strict=True)
            if len(chunks) == count
            and kind in columns.STRINGS
            and chunks[leaf].bytes_for_a_row < _FEW_VALUED_BYTES
        ]
        in_schema = {b"ARROW:schema", *(opened.schema_arrow.metadata or ())}
        stored = {(leaf.logical_type.type, leaf.physical_type) for leaf in leaves}
        return Manner(
            (codecs + codecs[-1:] * count)[:count],
            decimals_are_integers=bool(stored & {("DECIMAL", "INT32"), ("DECIMAL", "INT64")}),
            timestamps_are_int96=bool(_int96_leaves(opened))
            and ("TIMESTAMP", "INT64") not in stored,
            int96_unit=int96_unit,
            other_metadata=[
                pair for pair in (footer.metadata or {}).items() if pair[0] not in in_schema
            ],
            categories=categories,
            annotations=lost if len(leaves) == count else {},
            few_valued=few_valued,
        )


def _packed_row_bytes(file: InputFile) -> float:
    """From a few rows in its middle, as a dictionary hides their size from the footer."""
    with _opened(file) as opened:
        groups = _filled_groups(opened)
        for batch in reading.batches(opened, groups[len(groups) // 2], _SAMPLED_ROWS):
            packed, _ = columns.pack(list(map(columns.to_column, batch.columns)), len(batch))
            return len(packed) / len(batch)
    return 0


def describe(name: str, files: Sequence[InputFile], threads: Threads) -> FormatSpec:
    if not files:
        raise InputError("the input has no Parquet file; check the path")
    int96_unit = "ns" if all(threads.each(_fits_nanoseconds, files)) else "us"
    found = threads.each(partial(_facts, int96_unit), files)
    schema, categories = _with_categories(_one_schema(found), found)
    largest = sorted(found, key=lambda facts: -facts.rows)
    manner = _manner(largest[0].file, schema, int96_unit, categories)
    rows = sum(facts.rows for facts in found)
    sampled = [facts.file for facts in largest[:_SAMPLED_FILES] if facts.rows]
    row_bytes = max(
        [
            sum(facts.plain_bytes for facts in found) / max(rows, 1),
            *threads.each(_packed_row_bytes, sampled),
        ]
    )
    sizes = {
        "rows": rows,
        "row_bytes": max(1, ceil(row_bytes)),
        "page_bytes": max(facts.page_bytes for facts in found),
    }
    settings = {name: str(size) for name, size in sizes.items()} | manner.settings()
    return FormatSpec(name, header=schema.serialize().to_pybytes(), settings=settings)
