"""What pandas keeps beside the columns: its index, and the types that Arrow lacks.

An index of evenly spaced integers is stored only as a range, which holds for one order of the rows.
Unless it merely numbers them, it becomes a column before they move.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, chain, count, pairwise
from typing import Any, NamedTuple

import pyarrow as pa

from cdcnet.base.errors import InputError

KEY = b"pandas"
_LARGEST_END = 2**63  # pandas holds a range in signed integers of 64 bits.

Metadata = Mapping[bytes, bytes] | None
Description = dict[str, Any]


class RangeIndex(NamedTuple):
    name: Any
    values: range

    @property
    def is_plain(self) -> bool:
        """Whether it is the unnamed 0, 1, 2… that every frame has unless it was given another."""
        return self.name is None and self.values == range(len(self.values))


def description(metadata: Metadata) -> Description | None:
    """None also where it is not as pandas writes it. It is then metadata like any other."""
    with suppress(ValueError, RecursionError, LookupError, TypeError):
        found = json.loads((metadata or {})[KEY])
        if isinstance(found["index_columns"], list) and all(
            isinstance(column, dict) for column in found["columns"]
        ):
            return dict(found)
    return None


def stated_range(metadata: Metadata) -> RangeIndex | None:
    with suppress(LookupError, TypeError, ValueError):
        (index,) = (description(metadata) or {})["index_columns"]
        ends = index["start"], index["stop"], index["step"]
        if (
            index["kind"] == "range"
            and max(map(abs, ends)) < _LARGEST_END
            and abs(ends[1] - ends[0]) < _LARGEST_END
        ):
            return RangeIndex(index["name"], range(*ends))
    return None


def range_index(metadata: Metadata, rows: int) -> RangeIndex:
    """As pandas reads it: a range of another length is left over from before a filter."""
    stated = stated_range(metadata)
    return stated if stated and len(stated.values) == rows else RangeIndex(None, range(rows))


def _stored_index(found: Description | None) -> list[str]:
    return [name for name in (found or {}).get("index_columns", ()) if isinstance(name, str)]


def needs_index_column(schemas: Sequence[pa.Schema], rows: Sequence[int]) -> bool:
    """Files that count on from each other, as the chunks of one frame do, only number the rows."""
    ranged = [stated_range(schema.metadata) is not None for schema in schemas]
    if any(ranged) and any(_stored_index(description(schema.metadata)) for schema in schemas):
        return True
    indexes = [range_index(one.metadata, size) for one, size in zip(schemas, rows, strict=True)]
    if all(index.is_plain for index in indexes):
        return False
    starts = accumulate(rows, initial=0)
    return any(
        index.name is not None or index.values != range(start, start + size)
        for index, start, size in zip(indexes, starts, rows, strict=False)
    )


def _with_description(schema: pa.Schema, found: Description) -> pa.Schema:
    return schema.with_metadata({**schema.metadata, KEY: json.dumps(found).encode()})


def with_index_column(schema: pa.Schema, rows: int) -> pa.Schema:
    """The schema that pandas would have written, had it stored the range's values."""
    found = description(schema.metadata)
    if not (found and stated_range(schema.metadata)):
        return schema
    name = range_index(schema.metadata, rows).name
    levels = (f"__index_level_{level}__" for level in count())
    field_name = next(
        one for one in chain([name], levels) if isinstance(one, str) and one not in schema.names
    )
    column = {"name": name, "field_name": field_name, "metadata": None}
    column |= {"pandas_type": "int64", "numpy_type": "int64"}
    found |= {"index_columns": [field_name], "columns": [*found["columns"], column]}
    return _with_description(schema.append(pa.field(field_name, pa.int64())), found)


def require_one_index(files: Mapping[str, Metadata], is_added: bool) -> None:
    """`files` has each file's metadata by its label.

    A file from another library may have the index as a column, but not one that `is_added` here.
    """
    found = {label: description(metadata) for label, metadata in files.items()}
    indexes = {label: _stored_index(one) for label, one in found.items() if one or is_added}
    for (model, index), (label, other) in pairwise(indexes.items()):
        if other != index:
            raise InputError(
                f"{label} has another pandas index than {model}",
                "call reset_index() before you write them, or sort them apart",
            )


def _field_name(column: Description) -> str:
    return str(column.get("field_name", column.get("name")))


def without_columns(metadata: Metadata, dropped: Collection[str]) -> bytes:
    """An index is a column like any other, and goes unless it is kept."""
    found = description(metadata) or {}
    found["columns"] = [one for one in found["columns"] if _field_name(one) not in dropped]
    found["index_columns"] = [
        one for one in found["index_columns"] if not (isinstance(one, str) and one in dropped)
    ]
    return json.dumps(found).encode()


def _capacity(column: Description) -> int:
    """The type that can hold what the other files have too ranks highest."""
    numpy_type = str(column.get("numpy_type"))
    is_nullable = numpy_type[:1].isupper() or numpy_type == "boolean" or "[pyarrow]" in numpy_type
    return 0 if column.get("pandas_type") == "empty" else 2 if is_nullable else 1


def merged(values: Mapping[str, bytes], notes: list[str]) -> bytes:
    """`values` has each file's description, by the file's label."""
    found = {label: description({KEY: value}) or {} for label, value in values.items()}
    (model_label, model), *others = found.items()
    result = dict(model)
    columns = {_field_name(column): column for column in model["columns"]}
    for _, other in others:
        for column in other["columns"]:
            name = _field_name(column)
            columns[name] = max(columns.get(name, column), column, key=_capacity)
        if (other.get("attributes") or {}) != (model.get("attributes") or {}):
            notes.append("the files differ in their pandas attrs, so the output has none")
            result["attributes"] = {}
    result["columns"] = list(columns.values())
    stated = stated_range({KEY: values[model_label]})
    if stated and not stated.is_plain:  # It would hold again for a part of just that length.
        result["index_columns"] = []
    return values[model_label] if result == model else json.dumps(result).encode()
