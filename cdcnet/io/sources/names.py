"""The names that a user gives for a source."""

import os
from collections.abc import Iterable
from typing import Any, cast

from cdcnet.base.errors import InputError
from cdcnet.io.s3 import urls
from cdcnet.model.fields import DATASET_PREFIX


def is_path(value: object) -> bool:
    return isinstance(value, str | bytes | os.PathLike)


def name_of(path: Any) -> str:
    if "\0" in (name := os.fsdecode(path)):
        raise InputError(f"{name!r:.60} is no path", "write the data to a file, and name that")
    return urls.respelled(name)


def is_list(given: object) -> bool:
    return isinstance(given, Iterable) and not (is_path(given) or hasattr(given, "read"))


def names_of(given: object) -> list[str]:
    """One path, or several."""
    paths = list(cast(Iterable[object], given)) if is_list(given) else [given]
    if not paths:
        raise InputError("the list of inputs is empty", "name at least one")
    for path in paths:
        if not is_path(path):
            raise InputError(
                "a source is a path, a list of paths, 'cdc:NAME', a numpy array or a table, and "
                f"{path!r:.40} is none of them",
                "for a list of values, pass numpy.array(values)",
            )
    return list(map(name_of, paths))


def paths_among(given: object) -> list[str]:
    return [name for name in names_of(given) if not name.startswith(DATASET_PREFIX)]


def resolved(name: str) -> str:
    """A path or a URL, as a job's target spells it."""
    return name.rstrip("/") if urls.is_url(name) else os.path.realpath(name)


def overlaps(name: str, others: Iterable[str]) -> bool:
    """Either may be a folder that has the other in it."""
    pairs = (
        (os.path.join(name, ""), os.path.join(other, "")) for other in others if name and other
    )
    return any(one.startswith(other) or other.startswith(one) for one, other in pairs)
