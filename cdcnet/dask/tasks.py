"""What runs on Dask's workers: a partition becomes a Parquet file, and a part a partition."""

import time
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash
from distributed import get_worker

from cdcnet.base.errors import CdcError, InputError, JobError, os_errors_as
from cdcnet.base.limits import MIB
from cdcnet.base.scratch import Resources
from cdcnet.client.background import BackgroundSession
from cdcnet.client.checked_file import Holders
from cdcnet.client.dask import identity_on
from cdcnet.client.stored_batches import Located, stored_batches
from cdcnet.dask import encodings
from cdcnet.dask.encodings import Encoding
from cdcnet.formats.inspector import InputFile
from cdcnet.formats.parquet import Parquet, ParquetInspector
from cdcnet.model.dataset import StoredFile
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import FormatSpec

_ROWS_IN_A_GROUP = 1 << 16


class Shape:
    """A frame's labels, and which of its fields are keys: the columns, then the index's levels.

    Like the other arguments of tasks here, it is of no class that Dask would take apart.
    """

    def __init__(self, meta: Any, keys: Sequence[int], hashes_keys: bool) -> None:
        self.columns = meta.columns
        self.index_names = list(meta.index.names)
        self.labels = [*self.columns, *self.index_names]
        self.keys = keys
        self.hashes_keys = hashes_keys
        self.encodings: Sequence[Encoding] = ()  # These are known once all partitions are.

    def with_encodings(self, found: Sequence[Encoding]) -> "Shape":
        shape = copy(self)
        shape.encodings = found
        return shape

    def key_names(self, found: Sequence[Encoding]) -> list[str]:
        """Categories sort by their codes. They are hashed by their values, in a further column."""
        by_value = [self.hashes_keys and found[key].is_categorical for key in self.keys]
        return [
            f"{'value' if n else 'field'} {k}" for k, n in zip(self.keys, by_value, strict=True)
        ]

    def frame_of(self, table: pa.Table) -> Any:
        fields = list(map(encodings.decode, table.columns, self.encodings))
        width = len(self.columns)
        levels = [pd.Index(level, dtype=level.dtype) for level in fields[width:]]
        frame = pd.DataFrame(dict(enumerate(fields[:width])), fields[-1].index, copy=False)
        frame.columns = self.columns
        frame.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
        frame.index.names = self.index_names
        return frame


class Recipe:
    """All the tasks that one partition needs."""

    def __init__(self, graph: Mapping[Hashable, Any], key: Hashable) -> None:
        self._graph = graph
        self._key = key

    def compute(self) -> Any:
        return dask.get(self._graph, self._key)  # type: ignore[attr-defined, arg-type]


@dataclass(frozen=True)
class Written:
    """A partition on one of its holders."""

    rows: int
    size: int
    digest: int  # It covers the categories too, which the file lacks.
    encodings: list[Encoding]
    format: FormatSpec
    seconds: float


def write_partition(partition: Any, path: str, shape: Shape) -> Written:
    began = time.perf_counter()
    frame = partition.compute() if isinstance(partition, Recipe) else partition
    is_frame = isinstance(frame, pd.DataFrame) and frame.index.nlevels == len(shape.index_names)
    if not (is_frame and list(frame.columns) == list(shape.columns)):
        raise InputError(
            "a partition has other columns or another index than the frame's meta", "correct meta="
        )
    fields = [column for _, column in frame.items()]
    fields += [pd.Series(frame.index.get_level_values(n)) for n in range(frame.index.nlevels)]
    return _write(fields, [None] * len(fields), Path(path), shape, began)


def rewrite_partition(path: str, before: Shape, after: Shape) -> Written:
    """Give a partition other encodings than it was written with."""
    began = time.perf_counter()
    stored = pq.ParquetFile(path).read().columns
    fields = [
        _converted(encodings.decode(array, own), wanted)
        for array, own, wanted in zip(stored, before.encodings, after.encodings, strict=False)
    ]
    # The null type leaves open what the partition's own values need.
    wanted = [None if one.arrow == pa.null() else one for one in after.encodings]
    return _write(fields, wanted, Path(path), after, began)


def _converted(field: Any, wanted: Encoding) -> Any:
    if field.empty:
        return pd.Series([], dtype=wanted.dtype)
    if not wanted.is_categorical:
        return field.astype(wanted.dtype)
    return field.astype("category").cat.set_categories(
        wanted.dtype.categories, wanted.dtype.ordered
    )


def _write(
    fields: Sequence[Any], wanted: Sequence[Encoding | None], path: Path, shape: Shape, began: float
) -> Written:
    arrays, found = {}, []
    for number, (field, one) in enumerate(zip(fields, wanted, strict=True)):
        arrays[f"field {number}"], encoding = encodings.encode(field, number in shape.keys, one)
        found.append(encoding)
    for key, name in zip(shape.keys, shape.key_names(found), strict=True):
        if name not in arrays:
            arrays[name] = _category_values(found[key]).take(arrays[f"field {key}"])
    with os_errors_as(JobError, f"cannot write a partition in {path.parent}"):
        # The file is read once, on this host.
        options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
        pq.write_table(pa.table(arrays), path, row_group_size=_ROWS_IN_A_GROUP, **options)
    digest = xxhash.xxh3_64()
    with path.open("rb") as file:
        while chunk := file.read(MIB):
            digest.update(chunk)
    for categories in (one.dtype.categories for one in found if one.is_categorical):
        digest.update(pd.util.hash_pandas_object(categories).to_numpy().tobytes())
    written = InputFile("a partition", path, path.stat().st_size)
    records, _ = ParquetInspector(Parquet).inspect(
        [written], ReadOptions(wants_order=False), Resources(), []
    )
    seconds = time.perf_counter() - began
    return Written(len(fields[-1]), written.size, digest.intdigest(), found, records.spec, seconds)


def _category_values(encoding: Encoding) -> pa.Array:
    categories = pd.Series(encoding.dtype.categories)
    values, own = encodings.encode(categories, is_key=True)
    if own.arrow is None or values.type.num_fields:
        return pa.array(list(map(str, categories)), pa.large_string())
    return values


@dataclass(frozen=True)
class StoredResult:
    """What a task needs to read any part. It asks the holders, and not the master."""

    daemons: str  # Their plugin has this name.
    folder: str
    format: FormatSpec
    shape: Shape

    def read(self, file: StoredFile, nearest: int) -> Any:
        """The file's holders are nodes, and the task is meant to run beside the `nearest`."""
        names = [f"field {number}" for number in range(len(self.shape.labels))]
        batching = Parquet(self.format).batching(names)
        with suppress(CdcError), ExitStack() as stack:
            session = BackgroundSession(identity_on(get_worker(), self.daemons))
            holders = Holders(stack.enter_context(closing(session)), [nearest], True)
            located = Located(self.folder, [file], holders)
            batches = list(stored_batches(self.folder, batching, lambda _: located))
            return self.shape.frame_of(pa.Table.from_batches(batches, batching.arrow_schema))
        # Dask pickles an error with those that led to it, which not all of trio's allow.
        raise JobError(
            f"partition {file.number} of the shuffled frame is lost with its workers",
            "shuffle it again, with copies=2 if workers come and go",
        )
