"""The two calls, and the checks of their arguments."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Unpack

import dask.dataframe as dd
import numpy as np
from dask.dataframe.utils import make_meta  # type: ignore[attr-defined]
from distributed import Client, get_client
from msgspec.structs import replace

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_INPUT_FILES, MAX_PARTS
from cdcnet.client.keywords import ExchangeArguments
from cdcnet.client.options import parse_options, whole_number
from cdcnet.client.reports import check_progress
from cdcnet.dask.daemons import live_workers
from cdcnet.dask.exchange import Exchange
from cdcnet.dask.tasks import Shape
from cdcnet.engine.operations.base import OperationSpec
from cdcnet.engine.operations.partition import PartitionSpec
from cdcnet.engine.operations.sort import SortSpec
from cdcnet.model.report import OnProgress

Keys = Hashable | Sequence[Hashable]


def shuffle(
    frame: Any,
    on: Keys,
    *,
    npartitions: int | None = None,
    progress: OnProgress | None = None,
    **arguments: Unpack[ExchangeArguments],
) -> Any:
    """Bring the rows with equal values of `on` into one partition, in the order that they had.

    It runs at once, on the current client's workers, and the result stays in their memory. Frames
    with as many partitions have equal keys in the same one, on the same worker.
    """
    _check_frame(frame)
    given = frame.npartitions if npartitions is None else npartitions
    parts, keys = whole_number("npartitions", given, 1, MAX_PARTS), _listed(on)
    return _run(
        "shuffle", frame, keys, [False] * len(keys), PartitionSpec(), progress, arguments, parts
    )


def sort_values(
    frame: Any,
    by: Keys,
    *,
    ascending: bool | Sequence[bool] = True,
    reverse: bool = False,
    progress: OnProgress | None = None,
    **arguments: Unpack[ExchangeArguments],
) -> Any:
    """Sort stably, with missing values last. It runs as `shuffle` does."""
    _check_frame(frame)
    keys = _listed(by)
    rises = list(np.ravel(ascending)) if np.ndim(ascending) else [ascending] * len(keys)
    if len(rises) != len(keys) or not all(one in (False, True) for one in rises):
        raise InputError(f"ascending is True, False or one for each key, not {ascending!r:.60}")
    labels, descending = _labels(frame), []
    for number, key in enumerate(keys):
        has_suffix = isinstance(key, str) and key not in labels and key.endswith(":desc")
        keys[number] = key.removesuffix(":desc") if has_suffix else key
        descending.append((has_suffix or not rises[number]) != bool(reverse))
    return _run("sort_values", frame, keys, descending, SortSpec(), progress, arguments)


def _check_frame(frame: Any) -> None:
    if not isinstance(frame, dd.DataFrame):
        raise InputError(
            f"a {type(frame).__module__.partition('.')[0]} {type(frame).__name__} is no Dask "
            "DataFrame",
            "make one with from_pandas() or to_frame()",
        )
    if frame.npartitions > MAX_INPUT_FILES:
        raise InputError(
            f"{frame.npartitions:,} partitions are over the limit of {MAX_INPUT_FILES:,}",
            "repartition the frame",
        )


def _listed(keys: Any) -> list[Any]:
    """As in pandas, a tuple is one label."""
    listed = [keys] if isinstance(keys, str | tuple) or not np.iterable(keys) else list(keys)
    if not listed:
        raise InputError("there is no key", "name one or more columns")
    return listed


def _labels(frame: Any) -> list[Any]:
    return [*frame.columns, *make_meta(frame).index.names]


def _field(key: Any, labels: list[Any]) -> int:
    """A column comes before a level of the index."""
    if key is None or not isinstance(key, Hashable) or key not in labels:
        names = ", ".join(repr(label) for label in labels if label is not None)
        raise InputError(f"the frame has no column {key!r:.60}", f"it has {names:.2000}")
    return labels.index(key)


def _client() -> Client:
    try:
        return get_client()
    except ValueError:
        raise InputError(
            "cdcnet.dask runs on a cluster, and there is no client",
            "make one with distributed.Client()",
        ) from None


def _run(
    method: str,
    frame: Any,
    keys: Sequence[Any],
    descending: Sequence[bool],
    operation: OperationSpec,
    progress: OnProgress | None,
    arguments: Mapping[str, object],
    parts: int | None = None,
) -> Any:
    check_progress(progress)
    options = parse_options(arguments, ExchangeArguments, method)
    if columns := options.columns:
        names = list(map(str, frame.columns))
        frame = frame[[frame.columns[_field(name, names)] for name in columns]]
    labels = _labels(frame)
    fields = [_field(key, labels) for key in keys]
    shape = Shape(make_meta(frame), fields, hashes_keys=operation.hashes_keys)
    # The result is no stored data, so one copy is the default.
    options = replace(options, columns=None, copies=options.copies or 1, parts=parts)
    client = _client()
    workers = len(live_workers(client))
    return Exchange(client, frame, shape, operation, descending, options, progress, workers).run()
