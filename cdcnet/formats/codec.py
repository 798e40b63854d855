"""A format's codec: from an input's bytes to keyed records, and from those to a part."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.base.threads import Threads
from cdcnet.formats._records import Layout
from cdcnet.formats.batches import Batching
from cdcnet.formats.keys.cells import Cells
from cdcnet.formats.keys.doubts import Doubts
from cdcnet.formats.pieces import HeldFiles, PieceReader
from cdcnet.formats.readers import Reader
from cdcnet.model.records import FormatSpec, LongRecords

_USUAL_RECORD_BYTES = 64


class Division(NamedTuple):
    cuts: Ints
    long_records: LongRecords = LongRecords()


class Codec(ABC):
    """The extents of the input are laid end to end, and positions count their bytes.

    A *piece* is the records of a range of them. A *part* is what one worker makes of its sorted
    records. It has to read as pieces too, as the parts of a stored output are that dataset's files.
    """

    chunk_bytes: ClassVar = 4 * MIB  # `part` works best on this many bytes of keyed records.

    layout: Layout  # This is the layout of keyed records.
    expansion = 1  # about how many times larger a record gets with its key
    record_bytes = 0  # It is 0 unless all input records have one size.
    library_bytes = 0  # the memory that its library takes on each thread
    least_file_bytes = 4096  # A put spreads an input only if its files can have this size.

    def __init__(self, spec: FormatSpec) -> None:
        self.spec = spec
        self.doubts: Doubts = {}  # The records that got keys have raised or cleared these.

    @cached_property
    def of_files(self) -> Self:
        """The codec that finds the records in the input, with all their columns."""
        return type(self)(self.spec.projection.files) if self.spec.projection else self

    @property
    def usual_record_bytes(self) -> int:
        """Guesses the size of a record, for estimates."""
        return self.record_bytes or _USUAL_RECORD_BYTES

    def expansion_of(self, input_bytes: int) -> float:
        """About how many times larger the whole input gets as keyed records."""
        return self.expansion

    # From the input to pieces.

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

    def unkeyed(self, data: Buffer) -> Buffer:
        """Keyed records as `bare` would give them."""
        return data

    @abstractmethod
    def records(self, piece: bytes) -> Sequence[Any]:
        """The records as a user's map function gets them."""

    def batching(self, columns: Sequence[str] | None) -> Batching:
        """How `read` and `epoch` give its records. Raises InputError for columns that it lacks."""
        raise InputError(f"{self.spec.name} cannot be read in batches", "use `get`")

    # From records to parts.

    @property
    def sorted_spec(self) -> FormatSpec:
        """Returns the spec with which the sorted parts are read."""
        return self.spec.as_written.with_keys(unique_by=0, is_numbered=False)

    @abstractmethod
    def part(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        """The bytes of a part, from chunks of keyed records."""

    def part_of_bare(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        return self.part(chunks, threads)


class TableCodec(Codec):
    """Its records have named columns, so no other text is one of them."""

    @abstractmethod
    def split_off(self, bare: Buffer, columns: Sequence[Any]) -> tuple[list[Cells], Spans]:
        """The cells of these columns as text, and the bare records without them."""
