"""Every option of a job, with its type, its range and its help.

A field here is both a keyword of the Python API and a flag of cdcctl. Both check it by its type, so
a range is written only once.
"""

import csv
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, get_args

import msgspec.inspect
from msgspec import Meta, Struct
from msgspec.structs import replace

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_PARTS, MAX_THREADS, MIN_FILE_BYTES
from cdcnet.base.units import parse_r, parse_rate, parse_size
from cdcnet.model.design import DesignSpec
from cdcnet.model.fields import Seed, Size

Compress = Literal["auto", "zstd", "none"]
Network = Literal["switched", "uplink", "shared"]
NETWORKS: tuple[Network, ...] = get_args(Network)
Schedule = Literal["pipelined", "staged", "serial"]
DEFAULT_TRANSPORT = "fanout"
DEFAULT_COPIES = 2
DEFAULT_SIZE = "240MB"

_MOST_NUMBER = (1 << 31) - 1
_Count = Annotated[int, Meta(ge=0, le=_MOST_NUMBER)]
_PositiveCount = Annotated[int, Meta(ge=1, le=_MOST_NUMBER)]
PartCount = Annotated[int, Meta(ge=1, le=MAX_PARTS)]


@dataclass(frozen=True)
class Flag:
    """It marks a field as an option that users may give."""

    section: str  # The flag stands under this title in --help.
    metavar: str | None
    help: str
    parse: Callable[[Any], object] | None = None  # It turns what users write into the field's type.
    expects: str = ""  # An error says this, where the type alone would not explain it.
    transport: str | None = None  # With any other, the option gets a note that it did nothing.


def _listed(value: Any) -> list[Any]:
    is_several = isinstance(value, Collection) and not isinstance(value, str)
    return list(value) if is_several else [value]


def _words(value: object) -> list[object]:
    return [str(one) if isinstance(one, int | float) else one for one in _listed(value)]


def _column_names(value: object) -> object:
    """A string is a row of CSV, so that a name in it can have a comma."""
    try:
        names = next(csv.reader([value])) if isinstance(value, str) else _words(value)
    except csv.Error:
        names = []
    if not names:
        raise InputError(f"--columns is one or more names, like a,b, not {value!r:.60}")
    return names


_WORDS = "a string, a number, or a list of those"


class ReadOptions(Struct, frozen=True):
    """What the user said about the input. The format works out the rest from the files."""

    format: Annotated[
        str | None,
        Flag(
            "Input",
            "FORMAT",
            "Default: by the extension. files makes a record of each file, and "
            "webdataset reads tar shards.",
        ),
    ] = None
    by: Annotated[
        tuple[str, ...],
        Flag(
            "Order",
            "COLUMN[:TYPE][:desc]",
            "A key: a name, a position or a JSON path. TYPE is text, number, date, time or "
            "natural. Repeatable.",
            _words,
            _WORDS,
        ),
    ] = ()
    reverse: Annotated[
        bool, Flag("Order", None, "Descending order. Equal keys keep their order.")
    ] = False
    unique: Annotated[bool, Flag("Order", None, "Keep only the first record of each key.")] = False
    unique_by: Annotated[
        tuple[str, ...],
        Flag(
            "Order",
            "KEY",
            "Keep the first record for each value of these leading keys of --by. Repeatable.",
            _words,
            _WORDS,
        ),
    ] = ()
    null: Annotated[
        tuple[str, ...],
        Flag("Order", "TEXT", "A key that is missing, and goes last. Repeatable.", _words, _WORDS),
    ] = ()
    decimal: Annotated[Literal[".", ","] | None, Flag("Order", None, "The decimal mark.")] = None
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, Flag("Order", None, "How dates are written.")
    ] = None
    encoding: Annotated[
        str | None, Flag("Input", "NAME", "Of text: a code page, like cp1252. Unicode is detected.")
    ] = None
    delimiter: Annotated[
        str | None,
        Flag("CSV", "CHAR", "The separator, or tab, or whitespace. Default: detected."),
    ] = None
    quote: Annotated[str | None, Flag("CSV", "CHAR", "The quote, or none. Default: detected.")] = (
        None
    )
    escape: Annotated[str | None, Flag("CSV", "CHAR", "What stands before a quote in a cell.")] = (
        None
    )
    comment: Annotated[str | None, Flag("CSV", "PREFIX", "Drop the rows that start with this.")] = (
        None
    )
    header_row: Annotated[
        _Count | None, Flag("CSV", "N", "The header's row, from 1; 0 if there is none.")
    ] = None
    blank_rows: Annotated[
        Literal["keep", "drop"] | None,
        Flag("Input", None, "Whether a blank row is a record, as a shuffle has to know."),
    ] = None
    wants_order: bool = True  # It is False where the records are only stored, mapped or shuffled.
    hashes_keys: bool = False  # Keys are then only told apart, and never compared.
    numbers_records: bool = False  # What is dropped then changes the result for all later records.
    keys_are_meant: bool = False  # A program has chosen their types.

    def refuse_all_but(self, format_name: str, allowed: Collection[str]) -> None:
        """Raise InputError if an option was given that the format does not have."""
        if self.hashes_keys and "by" not in allowed:
            raise InputError(
                f"partition needs a key among columns, and the format {format_name} has none",
                "give it a table",
            )
        for name in self.__struct_fields__:
            is_given = name in OPTIONS and getattr(self, name) != getattr(_UNSAID, name)
            is_usual = (name, self.blank_rows) == ("blank_rows", "keep")  # The others do so anyway.
            if is_given and not is_usual and name not in ("format", "unique", *allowed):
                flag = "no-header" if (name, self.header_row) == ("header_row", 0) else name
                raise InputError(
                    f"--{flag.replace('_', '-')} does not apply to the format {format_name}",
                    "leave it out",
                )

    def without_keys(self) -> "ReadOptions":
        """The same for a look at the files that leaves their keys for later."""
        return replace(
            self,
            by=(),
            reverse=False,
            unique=False,
            unique_by=(),
            wants_order=False,
            hashes_keys=False,
        )


_UNSAID = ReadOptions()


class Settings(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """How the user wants a job to be run. The planner settles what is left open."""

    scheme: Annotated[
        str | None,
        Flag(
            "Design",
            "NAME",
            "flcd (the default from 3 workers), kr, lmya, uncoded, an installed one, or auto.",
        ),
    ] = None
    r: Annotated[
        int | float | None,
        Flag(
            "Design",
            "R",
            "How many workers hold each file, like 3 or 2.5. Default: the valid one nearest 3.",
            parse_r,
        ),
    ] = None
    shares: Annotated[
        tuple[_Count, ...] | None,
        Flag(
            "Design",
            "A:B:...",
            "Each worker's share: for lmya, or on 3 workers.",
            _listed,
            "a list of small whole numbers, like [1, 2, 2]",
        ),
    ] = None
    max_r: Annotated[
        _PositiveCount | None,
        Flag("Design", "R", "The most copies that the planner may store. Default: K/2."),
    ] = None
    coding: Annotated[
        bool, Flag("Design", None, "Keep the placement, and send plain segments.")
    ] = True
    transport: Annotated[
        str | None,
        Flag(
            "Sending",
            None,
            f"Default: that of the dataset's put, or {DEFAULT_TRANSPORT}; auto with --scheme auto.",
        ),
    ] = None
    compress: Annotated[
        Compress,
        Flag(
            "Sending",
            None,
            "Compress what is sent and stored. Default: auto, where that pays.",
        ),
    ] = "auto"
    schedule: Annotated[
        Schedule,
        Flag(
            "Sending",
            None,
            "Overlap the stages (the default), time each apart, or also send one at a time.",
        ),
    ] = "pipelined"
    multicast_rate: Annotated[
        Size | None,
        Flag(
            "Sending",
            "RATE",
            "A ceiling for each multicast sender.",
            parse_rate,
            transport="multicast",
        ),
    ] = None
    multicast_ttl: Annotated[
        int,
        Meta(ge=1, le=255),
        Flag("Sending", "N", "Routers to pass, plus one. Default: 1.", transport="multicast"),
    ] = 1
    network: Annotated[
        Network | None,
        Flag(
            "Network",
            None,
            "What is capped: each host in and out, each host out, or one link for all.",
        ),
    ] = None
    rate: Annotated[Size | None, Flag("Network", "RATE", "The cap, like 100mbit.", parse_rate)] = (
        None
    )
    threads: Annotated[
        Annotated[int, Meta(ge=1, le=MAX_THREADS)] | None,
        Flag("Cluster", "N", "The most on each worker. Default: its cores."),
    ] = None

    def allows(self, design: DesignSpec) -> bool:
        """Whether a dataset of this design is placed as the user wants."""
        return (
            self.scheme in (None, "auto", design.scheme)
            and self.r in (None, design.r)
            and self.shares in (None, design.shares)
        )

    @property
    def is_plain(self) -> bool:
        """Whether the user has said nothing about the design or how it is sent."""
        return self == Settings(threads=self.threads, compress=self.compress)


class Options(Struct, frozen=True):
    """All the options of one call."""

    reading: ReadOptions = ReadOptions()
    settings: Settings = Settings()
    no_header: Annotated[bool, Flag("CSV", None, "The first row is data.")] = False
    columns: Annotated[
        tuple[str, ...] | None,
        Flag(
            "Output",
            "A,B",
            "Keep only these columns, in this order. The others are neither stored nor sent.",
            _column_names,
            "a list of names or positions",
        ),
    ] = None
    append: Annotated[
        bool, Flag("Output", None, "Add to the dataset, and send only what is new.")
    ] = False
    from_workers: Annotated[
        bool,
        Flag("Input", None, "The inputs are paths or globs under each worker's --share folders."),
    ] = False
    size: Annotated[
        Size | None,
        Flag(
            "Input",
            "SIZE",
            f"With no input, how much to generate. Default: {DEFAULT_SIZE}.",
            parse_size,
        ),
    ] = None
    seed: Annotated[
        Seed | None,
        Flag(
            "Order",
            "S",
            "The same seed gives the same order, or the same generated input. Default: a new one "
            "for shuffle, and 0 for sort.",
        ),
    ] = None
    parts: Annotated[
        PartCount | None,
        Flag("Output", "N", "Write N near-equal parts. Default: one for each worker."),
    ] = None
    partition_by: Annotated[
        tuple[str, ...],
        Flag("Output", "COLUMN", "Write Hive's COLUMN=VALUE folders. Repeatable.", _words, _WORDS),
    ] = ()
    file_size: Annotated[
        Annotated[int, Meta(ge=MIN_FILE_BYTES, lt=1 << 62)] | None,
        Flag(
            "Output",
            "SIZE",
            "Write files of about this size.",
            parse_size,
            f"at least {MIN_FILE_BYTES:,} bytes",
        ),
    ] = None
    copies: Annotated[
        _PositiveCount | None,
        Flag("Output", "N", f"Of a cdc:NAME output. Default: {DEFAULT_COPIES}."),
    ] = None

    @property
    def lake_flag(self) -> str:
        """The flag that makes the output a lake, if any does."""
        return "--partition-by" if self.partition_by else "--file-size" * bool(self.file_size)

    @property
    def folder_flag(self) -> str:
        """The flag that makes the output several files, if any does."""
        return "--parts" if self.parts else self.lake_flag


class Option(NamedTuple):
    """One field that users may give."""

    owner: type[Struct]
    name: str
    type: Any
    default: Any
    flag: Flag

    @property
    def constraint(self) -> msgspec.inspect.Type:
        """The field's type with its range or its choices, for a value that is not None."""
        described = msgspec.inspect.type_info(self.type)
        return described.types[0] if isinstance(described, msgspec.inspect.UnionType) else described


def _options_of(owner: type[Struct]) -> Iterator[Option]:
    defaults = owner()
    for name, annotation in owner.__annotations__.items():
        for note in getattr(annotation, "__metadata__", ()):
            if isinstance(note, Flag):
                yield Option(owner, name, annotation, getattr(defaults, name), note)


OPTIONS = {
    one.name: one for owner in (ReadOptions, Settings, Options) for one in _options_of(owner)
}
