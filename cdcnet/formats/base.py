"""What a format provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, NamedTuple, Self

import msgspec
import numpy as np

from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.base.scratch import Resources
from cdcnet.base.threads import Threads
from cdcnet.formats._records import Layout
from cdcnet.formats.batches import Batching
from cdcnet.formats.keys.hashing import PARTS, parts_of
from cdcnet.formats.parts import Part
from cdcnet.formats.pieces import HeldFiles, PieceReader
from cdcnet.formats.projection import Projection, without_projection
from cdcnet.formats.readers import Reader
from cdcnet.model.dataset import Contents
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import Extent, FormatSpec, LongRecords
from cdcnet.model.splits import KeyEvidence, Split

_USUAL_RECORD_BYTES = 64


@dataclass(frozen=True)
class InputFile:
    label: str  # as the user named it
    path: Path  # a regular file, already decompressed
    size: int

    def open(self) -> BinaryIO:
        return self.path.open("rb")


class Excerpt(NamedTuple):
    """A range of a file, with what it lacks to be a file of its own."""

    span: range
    before: bytes = b""
    after: bytes = b""


class Division(NamedTuple):
    cuts: Ints
    long_records: LongRecords = LongRecords()


def require_alike(what: str, values: Mapping[str, object], remedy: str = "sort them apart") -> None:
    """`values` go by what the user calls the files that have them."""
    (model, value), *others = values.items()
    for host, other in others:
        if other != value:
            raise InputError(f"{host} has another {what} than {model}", remedy)


class Format(ABC):
    """From files to pieces, to keyed records, to parts, and to a file again.

    The extents of the input are laid end to end, and positions count their bytes. A *piece* is
    the records of a range of them. A *part* is what one worker makes of its sorted records. It has
    to read as pieces too, because the parts of a stored output are that dataset's files.
    """

    # Its names, each with its extensions. Words after a colon stand for parameters.
    names: ClassVar[Mapping[str, Sequence[str]]]
    options: ClassVar[tuple[str, ...]] = ("reverse",)
    starts_with_any_bytes: ClassVar = False  # so a compressor's magic number proves nothing
    may_be_compressed_already: ClassVar = False
    can_generate: ClassVar = False
    is_table: ClassVar = False  # Its records have named columns, so no other text is one of them.
    # The files of an output folder get it, where their readers need one.
    part_suffix: ClassVar = ""
    chunk_bytes: ClassVar = 4 * MIB  # `part` works best on this many bytes of keyed records.
    layout: Layout  # This is the layout of keyed records.
    expansion = 1  # about how many times larger a record gets with its key
    record_bytes = 0  # It is 0 unless all input records have one size.
    library_bytes = 0  # the memory that its library takes on each thread

    def __init__(self, spec: FormatSpec) -> None:
        self.spec = spec
        self.hashed_parts = parts_of(spec.settings)
        self.projection = Projection.of(spec)

    @cached_property
    def of_files(self) -> Self:
        """The format that finds the records in the input, with all their columns."""
        return type(self)(self.projection.files) if self.projection else self

    @property
    def usual_record_bytes(self) -> int:
        """Guesses the size of a record, for estimates."""
        return self.record_bytes or _USUAL_RECORD_BYTES

    def expansion_of(self, input_bytes: int) -> float:
        """About how many times larger the whole input gets as keyed records."""
        return self.expansion

    # What the user is told.

    @property
    def read_as(self) -> str:
        """One line on what was detected and what is dropped."""
        return self.spec.name

    @property
    def notes(self) -> list[str]:
        return []

    @property
    def notes_on_storing(self) -> list[str]:
        """What `put` loses of the input. Most formats store its very bytes."""
        return []

    def describe_position(self, extent: Extent, offset: int) -> str:
        """Where the record at this offset of the extent is, in its users' terms."""
        return f"byte {extent.offset + offset}"

    def has_column(self, name: str, extent: Extent) -> bool:
        """Whether the records of this extent have it, if the format `is_table`."""
        return False

    def fits_name(self, name: str) -> bool:
        """Whether the output may have an extension of the format `name`."""
        return name == self.spec.name

    # From files to pieces.

    @classmethod
    @abstractmethod
    def inspect(
        cls, name: str, files: Sequence[InputFile], options: ReadOptions, resources: Resources
    ) -> tuple["Format", list[Extent]]:
        """Check the files, and find the records in each: one extent for a file."""

    def ordered(self, options: ReadOptions) -> FormatSpec:
        """The spec that gives these records the keys that the options say."""
        settings = {name: text for name, text in self.spec.settings.items() if name != PARTS}
        settings |= {PARTS: "1"} if options.hashes_keys else {}  # The job says how many there are.
        return msgspec.structs.replace(
            self.spec, reverse=options.reverse, by=options.by, settings=settings
        )

    def with_columns(self, wanted: Sequence[str]) -> Self:
        """The same input with only these columns. Raises InputError if it lacks one."""
        narrow, columns = self._narrowed(wanted)
        files = self.ordered(ReadOptions(wants_order=False))
        projected = type(self)(Projection(files, columns).added_to(narrow))
        projected.of_files = self  # It keeps what it has learned of the input.
        return projected

    def _narrowed(self, wanted: Sequence[str]) -> tuple[FormatSpec, list[Any]]:
        """The spec of records with only these columns, and the columns as `Projection` has them."""
        raise InputError(
            f"--columns is for tables, and the format {self.spec.name} has no columns",
            "leave it out, or give --format csv, jsonl or parquet",
        )

    def require_columns(self, reader: Reader) -> None:  # noqa: B027
        """Raise InputError for a kept column that only the records can show to be missing."""

    @abstractmethod
    def divide(self, reader: Reader, targets: Ints) -> Division:
        """Find where a piece may start near each of the rising targets. The input's ends stay.

        Raises BadRecordError for a record that is over the limit.
        """

    @abstractmethod
    def piece_reader(self, reader: Reader, held: HeldFiles) -> PieceReader: ...

    # From pieces to records.

    def keyed(self, piece: Buffer) -> Buffer:
        """The records as `layout` describes them. Several threads may call it at once."""
        return piece

    def checked(self, piece: Buffer) -> Buffer:
        """Raises BadRecordError for a record that is malformed, whatever the keys."""
        return self.keyed(piece)

    def keyed_together(self, data: Buffer, lengths: Ints) -> tuple[Buffer, Ints] | None:
        """`keyed` for pieces that lie end to end, in one call. Its results lie end to end too.

        None means that each has to be done apart.
        """
        return None

    def without_keys(self, keyed: Spans, lengths: Ints) -> tuple[Bytes, Ints]:
        """Spans of these lengths end to end, less what `with_keys` can restore; and new lengths."""
        return gather(keyed), lengths

    def with_keys(self, stripped: bytes) -> Buffer:
        return stripped

    def bare(self, piece: Buffer) -> Spans:
        """Each record as it takes least room, for a job that has no use for its key.

        Not needed where records have one size: a piece is then its bare records.
        """
        return self.split_bare(self.keyed(piece))

    def bare_together(self, data: Buffer, lengths: Ints) -> tuple[Spans, Ints] | None:
        """`bare` for pieces that lie end to end, and how many records come before each.

        None means that each has to be done apart.
        """
        return None

    def split_bare(self, records: Buffer) -> Spans:
        """Find each record again, where those that `bare` gave have been laid end to end."""
        return Spans([records], lengths=np.diff(self.layout.ends(records), prepend=0))

    @abstractmethod
    def records(self, piece: bytes) -> Sequence[Any]:
        """The records as a user's map function gets them."""

    # From records to parts, and to a file.

    @property
    def sorted_spec(self) -> FormatSpec:
        """Returns the spec with which the sorted parts are read."""
        return without_projection(self.spec)

    @abstractmethod
    def part(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        """The bytes of a part, from chunks of keyed records."""

    def part_of_bare(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        return self.part(chunks, threads)

    @property
    def lead_bytes(self) -> int:
        """How many bytes `file` is likely to put before the first part."""
        return 0

    @property
    def concatenates_parts(self) -> bool:
        """Whether a part is its records as the input had them, and `file` only adds a header."""
        return False

    @property
    def copies_parts(self) -> bool:
        """Whether `file` gives all the records as ranges of parts, so that hosts can share it."""
        return self.concatenates_parts

    @abstractmethod
    def file(self, parts: Sequence[Part]) -> Iterator[bytes | Part]:
        """One file with the records of these parts: bytes, and ranges of parts to be copied."""

    # Files that were inspected before the job's keys were known.

    @classmethod
    def joined(cls, specs: Mapping[str, FormatSpec], notes: list[str]) -> FormatSpec:
        """One spec for files that several hosts have inspected. `specs` go by their names."""
        require_alike("format", specs)
        return next(iter(specs.values()))

    def for_keys(self, options: ReadOptions) -> FormatSpec:
        """Does what `ordered` does, but raises InputError for what was left in doubt."""
        return self.ordered(options)

    def weigh_keys(self, reader: Reader, threads: Threads) -> list[KeyEvidence]:
        """What these records show of how each key is written."""
        return []

    def with_evidence(self, each: Sequence[Sequence[KeyEvidence]]) -> FormatSpec | None:
        """The spec that `weigh_keys` on all hosts settles. None if one has to see every record."""
        return self.spec

    # One file that several hosts divide among them.

    @classmethod
    def excerpt(cls, name: str, file: Reader, split: Split, options: ReadOptions) -> Excerpt | None:
        """The records of a split. The spans of a file's splits must meet, with no gap or overlap.

        None means that the file cannot be divided, and must be the answer for all its splits.
        """
        return None

    def has_read(self, excerpt: Excerpt, extent: Extent) -> bool:
        """Whether `inspect` has taken the excerpt's records as it would in their whole file."""
        return not excerpt.span.start or extent.offset == len(excerpt.before)

    # Stored datasets.

    @classmethod
    def in_place(cls, name: str, stored: Contents, options: ReadOptions) -> FormatSpec | None:
        """How to read a dataset as it lies. None if it has to be fetched and inspected anew."""
        return cls(stored.format).ordered(options) if name == stored.format.name else None

    @property
    def stored_schema(self) -> object:
        """Stored files can be joined only if the formats that wrote them agree in this."""
        return None

    def options_for_copy(self, options: ReadOptions) -> ReadOptions:
        """Inspect a fetched dataset as when it was stored, unless the user says otherwise."""
        return msgspec.structs.replace(options, format=self.spec.name)

    def batching(self, columns: Sequence[str] | None) -> Batching:
        """How `read` and `epoch` give its records. Raises InputError for columns that it lacks."""
        raise InputError(f"{self.spec.name} cannot be read in batches", "use `get`")

    # Records that come from no file.

    def generate(self, seed: int, start: int, end: int) -> Iterator[Bytes]:
        """Benchmark records between two multiples of `record_bytes`, if it `can_generate`."""
        raise InputError(f"cannot generate {self.spec.name} records")
