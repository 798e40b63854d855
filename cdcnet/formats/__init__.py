"""How files become records and keys, and files again. Find a format by what is known of it."""

from collections.abc import Iterable, Mapping
from pathlib import PurePath

from cdcnet.base.errors import InputError
from cdcnet.formats import compression
from cdcnet.formats.base import Format, require_alike
from cdcnet.formats.csv import Csv
from cdcnet.formats.fixed import PAPERS_FORMAT, UNDECLARED, Fixed, Undeclared
from cdcnet.formats.jsonl import JsonLines
from cdcnet.formats.lines import Lines
from cdcnet.formats.npy import Npy
from cdcnet.formats.parquet import Parquet
from cdcnet.formats.row_keys import RowKeys
from cdcnet.model.dataset import Contents
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import FormatSpec

FORMATS: list[type[Format]] = [Fixed, Lines, JsonLines, Csv, Parquet, Npy]
_INTERNAL: list[type[Format]] = [Undeclared, RowKeys]  # No message offers these to users.
GENERATED_BY_DEFAULT = PAPERS_FORMAT
STORED_BY_DEFAULT = UNDECLARED
_FOREIGN = (
    "7z arrow avro br db feather h5 lz4 lzma npz ods orc rar snappy sqlite tar tgz xls xlsx zip"
)
_ONLY_AS_OUTPUT = {".json": "jsonl"} | {f".{name}": name for name in _FOREIGN.split()}


def _listed(kinds: Iterable[type[Format]]) -> str:
    *others, last = (name for kind in kinds for name in kind.names)
    return f"{', '.join(others)} or {last}"


def names() -> str:
    """Lists the formats' names, for an error message."""
    return _listed(FORMATS)


def _has_name(kind: type[Format], name: str) -> bool:
    with_parameters = [known.partition(":")[0] for known in kind.names if ":" in known]
    return name in kind.names or name.partition(":")[0] in with_parameters


def format_class(name: str) -> type[Format]:
    for kind in (*FORMATS, *_INTERNAL):
        if _has_name(kind, name):
            return kind
    raise InputError(f"there is no format {name!r}", f"choose {names()}")


def open_format(spec: FormatSpec) -> Format:
    return format_class(spec.name)(spec)


def open_unordered(stored: FormatSpec) -> Format:
    """A dataset's format for a use that needs no keys, though it may have been sorted by some."""
    return open_format(open_format(stored).ordered(ReadOptions(wants_order=False)))


def extension_of(path: str) -> str:
    """That of what is in it, if it is compressed."""
    return PurePath(compression.without_extension(path)).suffix.lower()


def format_by_extension(path: str) -> str | None:
    extension = extension_of(path)
    named = (item for kind in FORMATS for item in kind.names.items())
    return next((name for name, extensions in named if extension in extensions), None)


def format_of_all(paths: Iterable[str]) -> str | None:
    """The one that their extensions name."""
    found = {format_by_extension(path) for path in paths}
    if found == {"lines", "jsonl"}:  # JSON Lines are lines too
        return "lines"
    return found.pop() if len(found) == 1 else None


def check_output_name(path: str, output: Format, inputs: Iterable[str] = ()) -> None:
    """Refuse an extension that promises another format, unless an input has it as well."""
    extension = extension_of(path)
    named = format_by_extension(path) or _ONLY_AS_OUTPUT.get(extension)
    if named and not output.fits_name(named) and extension not in map(extension_of, inputs):
        raise InputError(
            f"the name {path} promises {named}, but the output is {output.spec.name}, and cdcnet "
            "does not convert",
            "give it another extension",
        )


def open_generator(name: str, reverse: bool = False) -> Format:
    able = [kind for kind in FORMATS if kind.can_generate]
    if not any(_has_name(kind, name) for kind in able):
        raise InputError(f"cannot generate {name} records", f"choose {_listed(able)}")
    return open_format(FormatSpec(name, reverse=reverse))


def name_for_dataset(stored: Contents, options: ReadOptions, fallback: str | None) -> str:
    """`fallback` is for a dataset that was stored with no format."""
    name = options.format or (fallback if stored.format.name == UNDECLARED else stored.format.name)
    if name is None or name == UNDECLARED:
        raise InputError("the dataset was stored with no format", f"give --format {names()}")
    return name


def require_declared(name: str, stored: FormatSpec) -> None:
    """For a reader, which cannot name a format as a job can."""
    if stored.name == UNDECLARED:
        raise InputError(
            f"dataset {name} was stored with no format, so it has no records",
            f"give it one with `cdcctl put cdc:{name} {name} --format FORMAT`, which is {names()}",
        )


def joined(specs: Mapping[str, FormatSpec], notes: list[str]) -> Format:
    """One format for records that were inspected apart. `specs` go by what the user calls them."""
    kinds = {f"{label} ({spec.name})": spec.name for label, spec in specs.items()}
    require_alike("format", kinds, "give --format")
    kind = format_class(next(iter(kinds.values())))
    return kind(kind.joined(specs, notes))
