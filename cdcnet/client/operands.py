"""What the API takes as a source and as an output."""

import io
import os
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, Protocol, cast

from cdcnet.base.errors import InputError

PathName = str | os.PathLike[str]
Source = PathName | Sequence[PathName]
Output = PathName | BinaryIO


class ArrowStream(Protocol):
    """A table of pandas, Polars, pyarrow, DuckDB or the like."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


def _is_path(value: object) -> bool:
    return isinstance(value, str | bytes | os.PathLike)


def _name(path: Any) -> str:
    if "\0" in (name := os.fsdecode(path)):
        raise InputError(f"{name!r:.60} is no path; write the data to a file, and name that")
    return name


def names_of(source: object) -> list[str]:
    if source is None:
        return []
    is_list = isinstance(source, Iterable) and not (_is_path(source) or hasattr(source, "read"))
    paths = list(cast(Iterable[object], source)) if is_list else [source]
    if not paths:
        raise InputError("the list of inputs is empty; name at least one")
    for path in paths:
        if not _is_path(path):
            raise InputError(
                "a source is a path, a list of paths, 'cdc:NAME', a numpy array or a table, and "
                f"{path!r:.40} is none of them; for a list of values, pass numpy.array(values)"
            )
    return list(map(_name, paths))


def target_of(output: object) -> str | BinaryIO:
    if _is_path(output):
        return _name(output)
    is_binary = hasattr(output, "write") and not isinstance(output, io.TextIOBase)
    if not is_binary or getattr(output, "closed", False) is True:
        raise InputError(
            f"an output is a path, 'cdc:NAME' or an open binary stream, not {output!r:.60}; open "
            "a file with 'wb', or use sys.stdout.buffer or io.BytesIO()"
        )
    if isinstance(output, io.IOBase) and type(output).__module__ == "_io" and not output.writable():
        raise InputError("the output is open only for reading; open it with 'wb'")
    return cast(BinaryIO, output)
