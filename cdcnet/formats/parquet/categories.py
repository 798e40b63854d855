"""The categories of dictionary columns. Each row group has its own, and the output has one list."""

from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_ORDERED_CATEGORY_BYTES, MIB
from cdcnet.formats.parquet import columns, reading

Categories = dict[bytes, None]  # a set that keeps its order

_MOST_UNORDERED_BYTES = MIB  # Beyond this, they come in the order in which the rows have them.


def _size(categories: Categories) -> int:
    return sum(map(len, categories)) + len(categories)


def _most_bytes(kind: pa.DataType) -> int:
    return MAX_ORDERED_CATEGORY_BYTES if kind.ordered else _MOST_UNORDERED_BYTES


def _is_within(some: Categories, all_of_them: Categories) -> bool:
    """Whether they are there, and in the same order."""
    remaining = iter(all_of_them)
    return all(category in remaining for category in some)


def _dictionary(batch: pa.RecordBatch, position: int) -> Categories:
    return dict.fromkeys(batch.column(position).dictionary.cast(pa.large_binary()).to_pylist())


def _by_scanning(file: pq.ParquetFile, group: int, leaf: int, known: Categories, most: int) -> None:
    for batch in reading.batches(file, group, reading.SCANNED_ROWS, [leaf]):
        known |= _dictionary(batch, 0)
        if _size(known) > most:
            return


def of_file(file: pq.ParquetFile) -> dict[int, Categories]:
    """By column. A row group that has a dictionary page gives all of it with its first row."""
    schema = file.schema_arrow
    wanted = [index for index, field in enumerate(schema) if pa.types.is_dictionary(field.type)]
    leaves = columns.first_leaves(schema)
    found: dict[int, Categories] = {column: {} for column in wanted}
    for group in reading.filled_groups(file) if wanted else ():
        batch = next(reading.batches(file, group, 1, [leaves[column] for column in wanted]))
        for position, column in enumerate(wanted):
            known, most = found[column], _most_bytes(schema.types[column])
            if _size(known) > most:
                continue
            if len(more := _dictionary(batch, position)) > 1:
                found[column] = more if _is_within(known, more) else known | more
            else:  # It may have no such page, and then shows each category with its first row.
                _by_scanning(file, group, leaves[column], known, most)
    return found


def _in_one_order(name: str, files: Mapping[str, Categories]) -> Categories:
    model, known = max(files.items(), key=lambda item: len(item[1]))
    if _size(known) > MAX_ORDERED_CATEGORY_BYTES:
        raise InputError(
            f"the ordered categories of column {name!r} in {model} are over the limit of "
            f"{MAX_ORDERED_CATEGORY_BYTES >> 20} MiB",
            "store that column as strings",
        )
    for label, categories in files.items():
        if not _is_within(categories, known):
            raise InputError(
                f"column {name!r} has other ordered categories in {label} than in {model}, so they "
                "have no one order",
                "give all the files the same categories",
            )
    return known


def merged(
    fields: Sequence[pa.Field], files: Mapping[str, Mapping[int, Categories]], uncounted: set[int]
) -> tuple[list[pa.Field], dict[int, list[bytes]]]:
    """Indices that were wide enough for each row group may not be so for all together.

    In the `uncounted` columns, some file has plain strings, of which there may be any number.
    """
    fields, kept = list(fields), {}
    for column, field in enumerate(fields):
        if not pa.types.is_dictionary(kind := field.type):
            continue
        each = {label: found.get(column, {}) for label, found in files.items()}
        if kind.ordered:
            known = _in_one_order(field.name, each)
        else:
            known = {category: None for categories in each.values() for category in categories}
        if _size(known) <= _most_bytes(kind):
            kept[column] = list(known)
        bits = kind.index_type.bit_width - pa.types.is_signed_integer(kind.index_type)
        is_counted = column in kept and column not in uncounted
        if bits < 31 and (not is_counted or len(known) > 1 << bits):
            fields[column] = field.with_type(
                pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            )
    return fields, kept
