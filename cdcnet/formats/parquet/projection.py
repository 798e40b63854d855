"""How a Parquet table is described once it has only some of its columns."""

import json
from collections.abc import Mapping, Sequence

import msgspec
import pyarrow as pa

from cdcnet.formats.keys import by
from cdcnet.formats.parquet import columns, pandas_metadata
from cdcnet.formats.parquet.writer_options import WriterOptions
from cdcnet.model.records import FormatSpec


def narrow_schema(schema: pa.Schema, kept: Sequence[int]) -> pa.Schema:
    metadata = _still_true(schema.metadata or {}, schema, kept)
    return pa.schema(map(schema.field, kept), metadata or None)


def _still_true(
    metadata: Mapping[bytes, bytes], schema: pa.Schema, kept: Sequence[int]
) -> dict[bytes, bytes]:
    """Spark and GeoParquet list the columns there, and their readers would look for each."""
    dropped = set(schema.names) - {schema.names[column] for column in kept}
    ways = (False, True)
    quoted = [json.dumps(name, ensure_ascii=way).encode() for name in dropped for way in ways]
    left = {key: text for key, text in metadata.items() if not any(one in text for one in quoted)}
    if pandas_metadata.description(metadata):
        left[pandas_metadata.KEY] = pandas_metadata.without_columns(metadata, dropped)
    return left


def _row_bytes(row_bytes: int, schema: pa.Schema, kept: Sequence[int]) -> int:
    """Only the whole row was measured, so all that varies is put down to the kept columns."""
    widths = [columns.width_of(columns.plain_type(kind)) for kind in schema.types]
    if columns.VARIABLE not in (widths[column] for column in kept):
        return sum(widths[column] + 1 for column in kept)
    dropped = sum(max(width, 0) for column, width in enumerate(widths) if column not in kept)
    return max(row_bytes - dropped, len(kept))


def narrowed(spec: FormatSpec, wanted: Sequence[str]) -> tuple[FormatSpec, list[int]]:
    schema, options = pa.ipc.read_schema(pa.py_buffer(spec.header)), WriterOptions.of(spec.settings)
    kept = by.find_columns(wanted, schema.names, len(schema))
    starts = columns.first_leaves(schema)
    kept_leaves = [leaf for column in kept for leaf in range(*starts[column : column + 2])]
    new_leaf = {old: new for new, old in enumerate(kept_leaves)}
    annotated = ((position.partition(" "), one) for position, one in options.annotations.items())
    options = msgspec.structs.replace(
        options,
        codecs=[options.codecs[leaf] for leaf in kept_leaves],
        microsecond_columns=[kept.index(n) for n in options.microsecond_columns if n in kept],
        other_metadata=list(_still_true(dict(options.other_metadata), schema, kept).items()),
        categories={kept.index(n): known for n, known in options.categories.items() if n in kept},
        annotations={
            f"{new_leaf[int(leaf)]}{space}{name}": one
            for (leaf, space, name), one in annotated
            if int(leaf) in new_leaf
        },
        few_valued=[new_leaf[leaf] for leaf in options.few_valued if leaf in new_leaf],
        adds_index=False,
    )
    row_bytes = _row_bytes(int(spec.settings["row_bytes"]), schema, kept)
    narrow = msgspec.structs.replace(
        spec,
        by=by.among(spec.by, schema.names, len(schema), kept),
        header=narrow_schema(schema, kept).serialize().to_pybytes(),
        settings=spec.settings | options.settings() | {"row_bytes": str(row_bytes)},
    )
    return narrow, kept
