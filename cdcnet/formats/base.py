"""What a format provides: where records end, and a key for each."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

import msgspec

from cdcnet.base.arrays import Buffer, Ints
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.formats._records import Layout
from cdcnet.formats.extents import ExtentReader
from cdcnet.specs.records import Extent, FormatSpec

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


class Format(ABC):
    options: ClassVar[tuple[str, ...]] = ("reverse",)
    layout: Layout  # of keyed records
    expansion = 1  # about how many times larger records get with their keys
    record_bytes = 0  # of input records, where they have one size

    def __init__(self, spec: FormatSpec) -> None:
        self.spec = spec

    @property
    def usual_record_bytes(self) -> int:
        """For estimates."""
        return self.record_bytes or _USUAL_RECORD_BYTES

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
    def cuts(self, reader: ExtentReader, targets: Ints) -> Ints:
        """A record boundary near each of the rising targets. The input's two ends stay."""

    @abstractmethod
    def whole_bytes(self, data: memoryview, final: bool) -> int:
        """The length of the whole records that `data` starts with. `final` data ends a file."""

    @abstractmethod
    def sample(self, reader: ExtentReader, window: range, file: range) -> tuple[int, Buffer]:
        """The position and the keyed form of the records that start in a window of a file.

        It reads nothing outside that file, as the worker may hold no other.
        """

    def keyed(self, data: Buffer) -> Buffer:
        """The records as `layout` describes them."""
        return data

    def unkeyed(self, data: Buffer) -> Buffer:
        return data

    @abstractmethod
    def records(self, data: bytes) -> Sequence[Any]:
        """The records as a user's map function gets them."""

    @property
    def is_bare(self) -> bool:
        """Whether a file is just its records: `header` adds nothing and `saved` changes nothing."""
        return not self.spec.header

    def header(self, size: int) -> bytes:
        """What stands before `size` bytes of records in a file."""
        return self.spec.header

    def saved(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """A file's header and records, in the encoding that the input had."""
        return iter(chunks)


def too_long(position: int) -> BadRecordError:
    return BadRecordError(
        f"a record is over the limit of {MAX_RECORD_BYTES >> 20} MiB; check --format, and look for "
        "a missing line end or closing quote",
        position,
    )
