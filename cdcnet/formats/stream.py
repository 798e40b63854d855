"""Formats whose files are a header and then record after record, so that parts can be joined."""

import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from cdcnet.base.arrays import Buffer, Ints, first
from cdcnet.base.errors import BadRecordError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.formats.base import Format
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.parts import Part


class RecordStream(Format):
    @abstractmethod
    def whole_bytes(self, data: memoryview, final: bool) -> int:
        """The length of the whole records that `data` starts with. `final` data ends a file."""

    def unkeyed(self, data: Buffer) -> Buffer:
        return data

    def header(self, size: int) -> bytes:
        """What stands before `size` bytes of records in a file."""
        return self.spec.header

    def encoded(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """A file's header and records, in the encoding that the input had."""
        return iter(chunks)

    @property
    def is_bare(self) -> bool:
        """Whether a file is just its records: it has no header, and `encoded` changes nothing."""
        return not self.spec.header

    def read_piece(
        self, reader: ExtentReader, wanted: range, file: range, buffer: memoryview
    ) -> memoryview:
        reader.read_into(buffer, wanted.start)
        return buffer[: self.whole_bytes(buffer, final=wanted.stop == file.stop)]

    def part(self, chunks: Iterator[Buffer]) -> Iterator[Buffer]:
        return map(self.unkeyed, chunks)

    def file(self, parts: Sequence[Part]) -> Iterator[bytes]:
        header = self.header(sum(part.size for part in parts))
        return self.encoded(chain([header], *(part.consume() for part in parts)))

    def save(self, parts: Sequence[Part], path: Path) -> None:
        # The first scratch file becomes the output with no copy, unless a daemon's user owns it.
        scratch = parts[0].path
        if self.is_bare and scratch.stat().st_uid == os.geteuid():
            scratch.rename(path)
            parts = [part for part in parts if part.path != scratch]
        with path.open("ab") as target:
            target.writelines(self.file(parts))


def too_long(position: int) -> BadRecordError:
    return BadRecordError(
        f"a record is over the limit of {MAX_RECORD_BYTES >> 20} MiB; check --format, and look for "
        "a missing line end or closing quote",
        position,
    )


def refuse_long_records(ends: Ints, size: int, position: int) -> None:
    """`ends` are those of the whole records in `size` bytes at `position`. The rest counts too."""
    starts = np.concatenate([[0], ends, [size]])
    if (record := first(np.diff(starts) > MAX_RECORD_BYTES)) is not None:
        raise too_long(position + int(starts[record]))
