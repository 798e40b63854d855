"""Where a job's records lie, how they are read, and how they are divided among the workers."""

from typing import NamedTuple

import msgspec

from cdcnet.specs.fields import Size


class Extent(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The records of a file of `size` bytes, then the `suffix` that the last of them lacks."""

    path: str
    size: Size
    offset: Size = 0  # of the first record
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


class JobSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`program` names a user's job that the workers have. A `seed` asks for a random order.

    With neither, the job is a sort.
    """

    format: FormatSpec
    program: str | None = None
    seed: Size | None = None
    unique: bool = False


class Splitter(NamedTuple):
    key: bytes
    position: int


class Quantile(NamedTuple):
    """A record that stands for `weight` mapped bytes."""

    key: bytes
    position: int
    weight: int


class SortedRange(NamedTuple):
    """A worker's sorted records. Under --unique, it has hashes of the keys at their ends."""

    records: Size
    first_key: bytes | None = None
    last_key: bytes | None = None


class OutputRange(NamedTuple):
    """Of a worker's sorted records in the output."""

    drops_first: bool  # as an earlier worker has that key
    parts: list[tuple[Size, Size]]  # each part that it has records of, and how many
