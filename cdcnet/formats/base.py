"""What a format provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import msgspec

from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.base.errors import InputError
from cdcnet.formats._records import Layout
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.parts import Part
from cdcnet.specs.dataset import Contents
from cdcnet.specs.records import Extent, FormatSpec, LongRecords

_USUAL_RECORD_BYTES = 64


@dataclass(frozen=True)
class Options:
    """What the user said about the input. The format works out the rest from the files."""

    format: str | None = None
    reverse: bool = False
    by: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None

    def refuse_all_but(self, name: str, allowed: Iterable[str]) -> None:
        for option in fields(self):
            given = getattr(self, option.name) != option.default
            if given and option.name not in ("format", *allowed):
                flag = option.name.replace("_", "-")
                raise InputError(f"--{flag} does not apply to the format {name}; leave it out")


@dataclass(frozen=True)
class InputFile:
    label: str  # as the user named it
    path: Path  # a regular file, already decompressed
    size: int


class Division(NamedTuple):
    cuts: Ints
    long_records: LongRecords = LongRecords()


@dataclass(frozen=True)
class Container:
    """How a kind of Python object, such as an array, is sorted by way of a file."""

    noun: str
    file_name: str
    save: Callable[[Path, Any], None]
    load: Callable[[Path], Any]


class Format(ABC):
    """From files to pieces, to keyed records, to parts, and to a file again.

    The extents of the input are laid end to end, and positions count their bytes. A *piece* is a
    range of them that decodes on its own. A *part* is what one worker makes of its sorted records.
    It has to read as pieces too, because the parts of a stored output are that dataset's files.
    """

    # Its names, each with its extensions. Words after a colon stand for parameters.
    names: ClassVar[Mapping[str, Sequence[str]]]
    options: ClassVar[tuple[str, ...]] = ("reverse",)
    starts_with_any_bytes: ClassVar = False  # so a compressor's magic number proves nothing
    can_generate: ClassVar = False
    layout: Layout  # of keyed records
    expansion = 1  # about how many times larger records get with their keys
    record_bytes = 0  # of input records, where they have one size

    def __init__(self, spec: FormatSpec) -> None:
        self.spec = spec

    @property
    def usual_record_bytes(self) -> int:
        """For estimates."""
        return self.record_bytes or _USUAL_RECORD_BYTES

    # From files to pieces.

    @classmethod
    @abstractmethod
    def inspect(
        cls, name: str, files: Sequence[InputFile], options: Options, scratch: Path
    ) -> tuple[FormatSpec, list[Extent]]:
        """Check the files, and find the records in each: one extent for a file."""

    def ordered(self, options: Options) -> FormatSpec:
        """The spec that sorts these records as the options say."""
        return msgspec.structs.replace(self.spec, reverse=options.reverse, by=options.by)

    @abstractmethod
    def divide(self, reader: ExtentReader, targets: Ints) -> Division:
        """Find where a piece may start near each of the rising targets. The input's ends stay.

        Raises BadRecordError for a record that is over the limit.
        """

    @abstractmethod
    def read_piece(
        self, reader: ExtentReader, wanted: range, file: range, buffer: memoryview
    ) -> memoryview:
        """The longest piece that `wanted` starts with, which may be empty.

        `buffer` is as long as `wanted`. Nothing outside `file` may be read, as the worker may hold
        no other.
        """

    # From pieces to records.

    def keyed(self, piece: Buffer) -> Buffer:
        """The records as `layout` describes them."""
        return piece

    @abstractmethod
    def sample(self, reader: ExtentReader, window: range, file: range) -> tuple[int, Buffer]:
        """The position and the keyed form of the records that start in a window of a file."""

    @abstractmethod
    def records(self, piece: bytes) -> Sequence[Any]:
        """The records as a user's map function gets them."""

    # From records to parts, and to a file.

    @abstractmethod
    def part(self, chunks: Iterator[Buffer]) -> Iterator[Buffer]:
        """The bytes of a part, from chunks of keyed records that are each valid until the next."""

    @abstractmethod
    def file(self, parts: Sequence[Part]) -> Iterator[bytes]:
        """The bytes of one file with the records of these parts."""

    def save(self, parts: Sequence[Part], path: Path) -> None:
        """Write that file at a new path, on the parts' file system."""
        with path.open("wb") as target:
            target.writelines(self.file(parts))

    # Stored datasets.

    @classmethod
    def in_place(cls, name: str, stored: Contents, options: Options) -> FormatSpec | None:
        """How to read a dataset as it lies. None if it has to be fetched and inspected anew."""
        return cls(stored.format).ordered(options) if name == stored.format.name else None

    def options_for_copy(self, options: Options) -> Options:
        """Inspect a fetched dataset as when it was stored, unless the user says otherwise."""
        return replace(options, format=self.spec.name)

    # Records that come from no file.

    def generate(self, seed: int, start: int, end: int) -> Iterator[Bytes]:
        """Benchmark records between two multiples of `record_bytes`, if it `can_generate`."""
        raise InputError(f"cannot generate {self.spec.name} records")

    @classmethod
    def container(cls, value: object) -> Container | None:
        """Where `value` is a kind of Python object that this format's files can hold."""
        return None
