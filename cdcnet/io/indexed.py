"""Files whose records can be read by number.

An index has the place and a checksum of each bare record. It lies in the cache, after a copy of
those records that cannot be read where they are: a compressed file's, or Parquet's.
"""

import os
import resource
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import NamedTuple, Self

import numpy as np
import xxhash

from cdcnet import formats
from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Buffer, Bytes, Ints, cut, starts_of
from cdcnet.base.limits import MIB
from cdcnet.base.machine import memory_bytes
from cdcnet.base.scratch import temp_dir
from cdcnet.base.spool import Spool
from cdcnet.base.threads import ONE_THREAD
from cdcnet.formats.batches import Batching
from cdcnet.formats.codec import Codec
from cdcnet.formats.pieces import HeldFiles, whole_pieces
from cdcnet.formats.readers import Reader
from cdcnet.io import _indexed
from cdcnet.io.cache import Append
from cdcnet.model.reading import Segment

_HELD_BYTES = 64 * MIB  # of decoded rows, and as many of an index, before they go to a file
_DESCRIPTOR_SHARE = 1 / 4  # One set of files may take this part of the process's limit.
_READ_SHARE = 1 / 8  # Files are mapped when this part of them has been read.
_MAPPED_SHARE = 1 / 2  # More of the memory would not stay there, and the disk would be the limit.
_REUSED_BYTES = 24 * MIB
_MOST_MAPS = 1 << 14  # Linux allows a process four times as many.


class Picked(NamedTuple):
    """Bare records, end to end."""

    data: Bytes
    starts: Ints  # The total follows.

    @classmethod
    def merged(cls, parts: Sequence[tuple[Ints, Self]], count: int) -> Self:
        """Each part has the records for some places. Of two for one place, the later counts."""
        if len(parts) == 1:
            return parts[0][1]
        offsets, lengths, which = np.zeros((3, count), np.int64)
        for number, (places, (_, starts)) in enumerate(parts):
            offsets[places], lengths[places], which[places] = starts[:-1], np.diff(starts), number
        spans = Spans([part.data for _, part in parts], offsets, lengths, which)
        return cls(gather(spans), starts_of(lengths))

    def hashes(self) -> list[int]:
        return list(map(xxhash.xxh3_64_intdigest, cut(self.data, np.diff(self.starts))))


def picking(codec: Codec, columns: Sequence[str]) -> tuple[Codec, Batching]:
    """How these columns are prepared, and how they are given out. Only Parquet drops the others."""
    batching = codec.batching(columns)
    if not columns or batching.arrow_schema is None:
        return codec, batching
    narrow = formats.inspector_for(codec.spec.name).with_columns(codec, columns)
    return narrow, narrow.batching(None)


def prepare(
    codec: Codec,
    batching: Batching,
    reader: Reader,
    extent: int,
    append: Append,
    copies: bool,
    check: Callable[[], None],
) -> Segment:
    """Write the index of one extent, and its records if it `copies` or has to decode them."""
    file, records, units = range(*reader.starts[extent : extent + 2]), 0, 0
    position, size = reader.extents[extent].offset, codec.record_bytes
    with (
        closing(Spool(temp_dir(), _HELD_BYTES)) as spool,
        SpooledTemporaryFile(_HELD_BYTES, dir=str(temp_dir())) as waiting,
    ):
        pieces = codec.piece_reader(reader, HeldFiles([file], spool, ONE_THREAD))
        copies, index_offset = copies or not pieces.keeps_bytes, append(b"")
        found = (
            _units(reader, file, size, check)
            if size
            else whole_pieces(pieces, file, lambda piece: (piece, codec.bare(piece)), check)
        )
        for piece, spans in found:
            position = append(piece) if copies else position
            entries = _indexed.entries(spans, Spans([piece]), position, units, batching.line_end)
            (waiting.write if copies else append)(entries.data)
            position, units = position + len(piece), units + spans.count
            records += len(piece) // size if size else spans.count
        if copies:
            index_offset = append(b"")
            waiting.seek(0)
            for chunk in iter(partial(waiting.read, MIB), b""):
                append(chunk)
    return Segment(records, index_offset, copies)


def _units(
    reader: Reader, file: range, record_bytes: int, check: Callable[[], None]
) -> Iterator[tuple[Buffer, Spans]]:
    unit = max(_indexed.UNIT_BYTES // record_bytes, 1) * record_bytes
    step = max(MIB // unit, 1) * unit
    for position in file[::step]:
        check()
        piece = reader.read(position, min(step, file.stop - position))
        yield (
            piece,
            Spans([piece], lengths=np.diff(np.arange(0, len(piece), unit), append=len(piece))),
        )


def most_open_files() -> int:
    """The usual soft limit is too low for a dataset, and is only there for programs of old."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    return int(hard_limit * _DESCRIPTOR_SHARE)


def _close(descriptors: list[int]) -> None:
    while descriptors:
        os.close(descriptors.pop())


class IndexedFiles:
    """Several threads may read at once. The files stay open for as long as it is referred to."""

    def __init__(self, files: int, record_bytes: int, may_map: bool = True) -> None:
        """It maps them once it has read much, as pread then costs more than the page faults.

        Their pages count in its RSS from then on, though all processes share them.
        """
        self._table = np.full((files, 6), -1, np.int64)
        self._record_bytes = record_bytes
        self._descriptors: list[int] = []
        self._maps, self._mapped, self._open_bytes, self._read_bytes = _indexed.Maps([]), 0, 0, 0
        self._most_mapped_bytes = memory_bytes() * _MAPPED_SHARE * may_map
        self.is_open = np.zeros(files, bool)
        weakref.finalize(self, _close, self._descriptors).atexit = False

    @property
    def descriptors(self) -> int:
        return len(self._descriptors)

    def own(self, descriptor: int) -> int:
        self._descriptors.append(descriptor)
        self._open_bytes += os.fstat(descriptor).st_size
        return descriptor

    def add(self, number: int, segment: Segment, data: int, entry: int) -> None:
        """It must `own` the descriptors of the records and of the cache's entry."""
        index = entry if segment.index_offset >= 0 else -1
        modified_ns = os.fstat(data).st_mtime_ns if index < 0 else 0
        records, index_offset, _, data_offset = segment
        self._table[number, 1:] = data, data_offset, index, index_offset, modified_ns
        self._table[number, 0], self.is_open[number] = records, True

    def forget(self, numbers: Ints) -> None:
        """Their descriptors stay, as another thread may be reading them."""
        self._table[numbers, 0], self.is_open[numbers] = -1, False

    def descriptors_of(self, number: int) -> list[int]:
        return [int(self._table[number, column]) for column in (1, 3)]

    def read(self, files: Ints, rows: Ints) -> tuple[Picked, Ints]:
        """It also returns the places of those that are damaged, or in a file that is not open."""
        data, starts, failed = _indexed.read(
            self._table, self._maps, files, rows, self._record_bytes
        )
        if self._mapped < self.descriptors <= _MOST_MAPS:
            self._read_bytes += len(data)
            if self._open_bytes <= min(self._read_bytes / _READ_SHARE, self._most_mapped_bytes):
                self._mapped, self._read_bytes = self.descriptors, 0
                self._maps = _indexed.Maps(self._descriptors[:])
                # Once glibc has freed so large a block, it reuses the pages of smaller ones.
                np.empty(_REUSED_BYTES, np.uint8)
        return Picked(data, starts), failed
