"""Pieces of Parquet files. A file's positions stand for its rows, in proportion.

A design may have hundreds of files in one row group. That is therefore decoded once, when its
first piece is wanted, and all the worker's records in it are kept until they have been read.
"""

import threading
from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import accumulate, islice
from math import ceil
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.base.errors import BadRecordError
from cdcnet.base.limits import MIB
from cdcnet.base.spool import Block
from cdcnet.base.threads import ONE_THREAD
from cdcnet.formats.keyed import LAYOUT
from cdcnet.formats.parquet import reading
from cdcnet.formats.parquet.groups import RowGroup
from cdcnet.formats.parquet.table import Table
from cdcnet.formats.pieces import HeldFiles, PieceReader
from cdcnet.formats.readers import Reader

_BATCH_BYTES = 4 * MIB
_EXPORTED_GROUP_BYTES = 16 * MIB
_ROWS_TO_A_MARK = 32
_REMEMBERED_FOOTERS = 4


class _Scale(NamedTuple):
    """Between the positions and the rows of one extent."""

    span: range
    group_starts: Sequence[int]  # in rows, then the total

    def rows_in(self, positions: range) -> range:
        return range(self._rows_before(positions.start), self._rows_before(positions.stop))

    def position_of(self, row: int) -> int:
        return self.span.start + row * len(self.span) // self.group_starts[-1]

    def groups_with(self, rows: range) -> list[int]:
        starts = self.group_starts
        touched = range(bisect_right(starts, rows.start) - 1, bisect_left(starts, rows.stop))
        return [group for group in touched if rows and starts[group] < starts[group + 1]]

    def _rows_before(self, position: int) -> int:
        offset = min(max(position - self.span.start, 0), len(self.span))
        return -(-offset * self.group_starts[-1] // len(self.span))


def _group_starts(footer: pq.FileMetaData) -> list[int]:
    rows = (max(footer.row_group(group).num_rows, 0) for group in range(footer.num_row_groups))
    return list(accumulate(rows, initial=0))


def describe_row(reader: Reader, offset: int) -> str:
    """The row at an offset of the reader's one extent."""
    starts = _group_starts(reading.open_file(reader.open(0)).metadata)
    row = _Scale(range(reader.size), starts).rows_in(range(offset)).stop + 1
    return f"row {row}" if starts[-1] <= reader.size else f"near row {row}"


@dataclass(frozen=True)
class _Kept:
    """The keyed records of some rows of an extent."""

    rows: range
    block: Block
    marks: Ints  # where every so many of them start, then the total

    def read(self, rows: range) -> Bytes:
        start, stop = (
            max(rows.start - self.rows.start, 0),
            min(rows.stop, self.rows.stop) - self.rows.start,
        )
        first_mark, last_mark = start // _ROWS_TO_A_MARK, ceil(stop / _ROWS_TO_A_MARK)
        offset, end = self.marks[[first_mark, last_mark]].tolist()
        data = self.block.read(offset, end - offset)
        starts = np.append(0, LAYOUT.ends(data))
        skipped = first_mark * _ROWS_TO_A_MARK
        return data[starts[start - skipped] : starts[stop - skipped]]


class _Group(NamedTuple):
    extent: int
    number: int


class RowGroups(PieceReader):
    def __init__(
        self, reader: Reader, held_files: HeldFiles, table: Table, expansion: float
    ) -> None:
        super().__init__(reader)
        self._held_files = held_files
        self._files = [file for file in held_files.files if file]
        self._table = table
        self._expansion = expansion
        self._preparing = threading.Lock()
        self._footer = lru_cache(_REMEMBERED_FOOTERS)(self._read_footer)
        self._scales: dict[int, _Scale] = {}
        self._decoded: set[_Group] = set()
        # By the start of a held file and an extent, in order of row.
        self._kept: dict[tuple[int, int], list[_Kept]] = defaultdict(list)

    def prepare(self, spans: Sequence[range], check_cancelled: Callable[[], None]) -> None:
        threads = self._held_files.threads
        spans = [span for span in spans if span]
        with self._preparing:
            for span in spans:
                self._release(self._file_at(span.start), before=span.start)
            groups = sorted({group for span in spans for group in self._undecoded(span)})
            if groups:  # with as many of the next as keep every thread busy
                rest = range(spans[-1].stop, self._file_at(spans[-1].start).stop)
                later = (group for group in self._undecoded(rest) if group > groups[-1])
                groups += list(islice(later, -len(groups) % threads.count))
            for group, found in zip(groups, threads.map(self._decode, groups), strict=True):
                check_cancelled()
                self._decoded.add(group)
                for file, kept in found:
                    insort(
                        self._kept[file.start, group.extent], kept, key=lambda one: one.rows.start
                    )

    def read(self, wanted: range, file: range, buffer: memoryview) -> memoryview:
        self.reader.read_into(buffer, wanted.start)
        return buffer

    def decode(self, position: int, raw: memoryview) -> Buffer:
        return self._records(range(position, position + len(raw)))

    def count(self, file: range) -> int:
        return sum(len(rows) for _, rows in self._rows_in(file))

    def sample(self, window: range, file: range) -> tuple[int, Buffer]:
        return window.start, self._records(window)

    def export(self, file: range) -> Iterator[Buffer]:
        """A Parquet file of its own."""
        step = ceil(_EXPORTED_GROUP_BYTES / self._expansion)

        def chunks() -> Iterator[Buffer]:
            for piece in (file[at : at + step] for at in range(0, len(file), step)):
                self.prepare([piece], lambda: None)
                yield self._records(piece)

        yield from self._table.write(chunks(), ONE_THREAD, is_sorted=False)
        with self._preparing:
            self._release(file, before=file.stop)

    def _file_at(self, position: int) -> range:
        return self._files[bisect_right(self._files, position, key=lambda file: file.start) - 1]

    def _rows_in(self, span: range) -> Iterator[tuple[int, range]]:
        """Each extent with its rows in the span."""
        starts = self.reader.starts
        for extent in range(bisect_right(starts, span.start) - 1, bisect_left(starts, span.stop)):
            if span and starts[extent] < starts[extent + 1]:
                yield extent, self._scale(extent).rows_in(span)

    def _scale(self, extent: int) -> _Scale:
        if extent not in self._scales:
            span = range(*self.reader.starts[extent : extent + 2])
            self._scales[extent] = _Scale(span, _group_starts(self._footer(extent)))
        return self._scales[extent]

    def _read_footer(self, extent: int) -> pq.FileMetaData:
        with reading.damage_at(self.reader.starts[extent]):
            return reading.open_file(self.reader.open(extent)).metadata

    def _undecoded(self, span: range) -> Iterator[_Group]:
        for extent, rows in self._rows_in(span):
            groups = (_Group(extent, number) for number in self._scale(extent).groups_with(rows))
            yield from (group for group in groups if group not in self._decoded)

    def _records(self, span: range) -> Buffer:
        pieces = []
        for extent, rows in self._rows_in(span):
            kept = self._kept[self._file_at(span.start).start, extent] if rows else []
            first = bisect_right(kept, rows.start, key=lambda one: one.rows.stop)
            last = bisect_left(kept, rows.stop, key=lambda one: one.rows.start)
            pieces += [one.read(rows) for one in kept[first:last]]
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.uint8), *pieces])

    def _release(self, file: range, before: int) -> None:
        for extent, rows in self._rows_in(range(file.start, before)):
            kept = self._kept[file.start, extent]
            while kept and kept[0].rows.stop <= rows.stop:
                block = kept.pop(0).block
                block.release(block.size)

    def _decode(self, group: _Group) -> list[tuple[range, _Kept]]:
        scale, found = self._scale(group.extent), []
        row, stop = scale.group_starts[group.number : group.number + 2]
        with reading.damage_at(scale.position_of(row)):
            footer = self._footer(group.extent)
            facts, table = footer.row_group(group.number), self._table
            row_bytes = max(table.row_bytes, facts.total_byte_size // (stop - row))
            wanted = RowGroup(footer, group.number, row, scale.group_starts[-1])
            open_stream = partial(self.reader.open, group.extent)
            for batch in table.batches(open_stream, wanted, ceil(_BATCH_BYTES / row_bytes)):
                self._held_files.threads.check_wanted()
                found += self._keep(scale, range(row, row + len(batch)), batch)
                row += len(batch)
                if row < stop and not self._files_with(scale, range(row, stop)):
                    return found
            if row != stop:
                raise pa.ArrowInvalid("a row group has other rows than the footer says")
        return found

    def _files_with(self, scale: _Scale, rows: range) -> Sequence[range]:
        """The held files that may have some of these rows."""
        first = bisect_right(self._files, scale.position_of(rows.start), key=lambda file: file.stop)
        last = bisect_right(self._files, scale.position_of(rows[-1]), key=lambda file: file.start)
        return self._files[first:last]

    def _keep(self, scale: _Scale, rows: range, batch: pa.RecordBatch) -> list[tuple[range, _Kept]]:
        """What each held file has of a batch."""
        shares = []
        for file in self._files_with(scale, rows):
            held = scale.rows_in(file)
            if held := range(max(held.start, rows.start), min(held.stop, rows.stop)):
                shares.append((file, held))
        if not shares:
            return []
        # In one go, as a batch costs more for its columns than a small file does for its rows.
        wanted = range(shares[0][1].start, shares[-1][1].stop)
        try:
            data = self._table.keyed(batch.slice(wanted.start - rows.start, len(wanted)))
        except BadRecordError as error:
            raise BadRecordError(str(error), scale.position_of(wanted[error.offset])) from None
        starts = np.append(0, LAYOUT.ends(data))
        return [
            (
                file,
                self._store(
                    held, data, starts[held.start - wanted.start : held.stop - wanted.start + 1]
                ),
            )
            for file, held in shares
        ]

    def _store(self, rows: range, data: Bytes, starts: Ints) -> _Kept:
        records = data[starts[0] : starts[-1]]
        block = self._held_files.spool.store(
            len(records), lambda target: np.copyto(target, records)
        )
        return _Kept(rows, block, np.append(starts[:-1:_ROWS_TO_A_MARK], starts[-1]) - starts[0])
