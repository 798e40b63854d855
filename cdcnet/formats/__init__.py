"""How bytes become records and keys. Find a format by its name or a file's extension."""

from pathlib import PurePath

from cdcnet.base.errors import InputError
from cdcnet.formats.base import Format
from cdcnet.formats.csv import Csv
from cdcnet.formats.fixed import Fixed, Undeclared
from cdcnet.formats.lines import Lines
from cdcnet.formats.npy import Npy
from cdcnet.specs.records import FormatSpec

UNDECLARED = "bytes"
NAMES = "kv16, terasort, fixed:SIZE:KEY_OFFSET:KEY_LENGTH, lines, csv, tsv or npy"

_FORMATS: dict[str, type[Format]] = {
    "kv16": Fixed,
    "terasort": Fixed,
    "lines": Lines,
    "csv": Csv,
    "tsv": Csv,
    "npy": Npy,
    UNDECLARED: Undeclared,
}
_EXTENSIONS = {f".{name}": name for name in ("kv16", "terasort", "csv", "tsv", "npy")} | {
    ".tab": "tsv",
    ".txt": "lines",
    ".log": "lines",
    ".jsonl": "lines",
}


def format_class(name: str) -> type[Format]:
    if name.partition(":")[0] == "fixed":
        return Fixed
    if name not in _FORMATS:
        raise InputError(f"there is no format {name!r}; choose {NAMES}")
    return _FORMATS[name]


def open_format(spec: FormatSpec) -> Format:
    return format_class(spec.name)(spec)


def format_by_extension(name: str) -> str | None:
    return _EXTENSIONS.get(PurePath(name.lower().removesuffix(".gz")).suffix)
