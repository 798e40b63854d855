"""Where a job's records lie, how they are read, and how they are divided among the workers."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from cdcnet.model.fields import Hash, Size


class Extent(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The records of a file of `size` bytes, then the `suffix` that the last of them lacks."""

    path: str
    size: Size
    offset: Size = 0  # The first record starts here.
    suffix: bytes = b""
    footer_bytes: Size = 0  # after the last record

    @property
    def end(self) -> int:
        return self.size - self.footer_bytes

    @property
    def length(self) -> int:
        return self.end - self.offset + len(self.suffix)


LONG_RECORD_BYTES = 256 * 1024


class LongRecords(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """An input's records of LONG_RECORD_BYTES or more. Those do not divide into small rounds."""

    longest_bytes: Size = 0
    total_bytes: Size = 0

    @classmethod
    def of(cls, each: Iterable["LongRecords"]) -> "LongRecords":
        found = [cls(), *each]
        return cls(max(one.longest_bytes for one in found), sum(one.total_bytes for one in found))

    def plus(self, length: int, count: int = 1) -> "LongRecords":
        if length < LONG_RECORD_BYTES or not count:
            return self
        return LongRecords(max(self.longest_bytes, length), self.total_bytes + length * count)


class FormatSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """All that a worker needs to read records. Stored in manifests, so it only ever grows."""

    name: str
    reverse: bool = False
    by: tuple[str, ...] = ()
    header: bytes = b""
    settings: dict[str, str] = {}


class Splitter(NamedTuple):
    key: bytes
    position: int


class Quantile(NamedTuple):
    """A record that stands for `weight` mapped bytes."""

    key: bytes
    position: int
    weight: int


class SortedRange(NamedTuple):
    """What the other workers need to know of one worker's sorted records."""

    records: Size
    # An operation that keeps one record of each key gives hashes of the first and the last key.
    first_key: bytes | None = None
    last_key: bytes | None = None


class OutputRange(NamedTuple):
    """Says where one worker's sorted records go in the output."""

    drops_first: bool  # An earlier worker has a record with that key.
    parts: list[tuple[Size, Size]]  # These are the parts that it has records of, and how many.


class Piece(NamedTuple):
    """A range of a worker's part. It reads as a part of its own, and goes into one output file."""

    part: Size  # This is the number of that file.
    size: Size
    hash: Hash | None = None  # A piece that is a file of its own has one.


class StoredPart(NamedTuple):
    """A part in its worker's data folder."""

    hash: Hash  # Whoever fetches the part checks it by this.
    stored_bytes: Size  # This is what it takes on the disk, and so on the network.


class StoredRange(NamedTuple):
    """A range of one of the workers' parts, or of a dataset's files."""

    number: Size
    start: Size
    size: Size


class WrittenPart(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What one worker has written of a job's result."""

    number: Size  # This is the worker's number in the design.
    size: Size
    pieces: list[Piece]
    stored: StoredPart | None = None  # There is none if the worker wrote it to the output itself.
