"""Records of text that travel as they are, beside a key made from their cells."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Buffer, Bytes, Ints, starts_of
from cdcnet.base.errors import BadRecordError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.base.threads import Threads
from cdcnet.formats import _keyed, keyed
from cdcnet.formats.batches import USUAL_BATCH_BYTES, Batching, ListBatching, require_columns
from cdcnet.formats.keys.cells import CellKey, Cells, with_leading_length
from cdcnet.formats.keys.hashing import RowHashes
from cdcnet.formats.keys.readings import Conventions
from cdcnet.formats.readers import Reader
from cdcnet.formats.stream import RecordStream, too_long
from cdcnet.model.splits import Split

PEEK_BYTES = 256


class Rows(NamedTuple):
    """The whole records that some bytes start with."""

    ends: Ints
    traits: Bytes  # Each row has bits whose meaning only its format knows.
    # Blank rows and comments are dropped. The others are kept, and these are their ranges.
    kept_starts: Ints
    kept_lengths: Ints
    columns: Sequence[Cells]  # Each key has its cells in the records that are kept.
    widest: int = 0
    all_traits: int = 0  # It has each bit that any row has.
    first_blank: int | None = None  # The first blank row that is dropped starts here.

    @property
    def size(self) -> int:
        return int(self.ends[-1]) if len(self.ends) else 0

    def spans(self, data: Buffer) -> Spans:
        return Spans([data], self.kept_starts, self.kept_lengths)

    def kept_before(self, lengths: Ints) -> Ints | None:
        """If these are the rows of pieces of those lengths: how many kept ones precede each.

        The total follows. None means that a row does not end where its piece does.
        """
        bounds = starts_of(lengths)
        piece_ends = bounds[bounds > 0]
        if (
            self.size != bounds[-1]
            or (self.ends[self.ends.searchsorted(piece_ends)] != piece_ends).any()
        ):
            return None
        return self.kept_starts.searchsorted(bounds)


class TextTable(RecordStream):
    line_ends: ClassVar[re.Pattern[bytes]]
    line_end: ClassVar = b"\n"  # This is the longest.
    layout = keyed.LAYOUT
    expansion = 3
    keys: Sequence[CellKey]
    conventions: Conventions

    @abstractmethod
    def rows(self, data: Buffer, final: bool) -> Rows:
        """Finds the rows, with the cells of `keys`. Data that is `final` ends a file."""

    def refuse_bad_rows(self, rows: Rows) -> None:
        """Raise BadRecordError for the first whose traits are a fault."""

    def keyed_rows(self, piece: Buffer) -> tuple[Rows, Bytes, Ints]:
        """Returns its rows, the keyed records of those that are kept, and where each starts."""
        rows = self.rows(piece, final=True)
        self.refuse_bad_rows(rows)
        cells = zip(
            self.keys, (one.without(self.spec.keys.nulls) for one in rows.columns), strict=True
        )
        if parts := self.spec.keys.parts:
            hashes = RowHashes(len(rows.kept_starts), self.doubts)
            for key, column in cells:
                hashes.add_cells(key, column)
            keys = [hashes.keys(parts)]
        else:
            keys = [key.encode(column).spans for key, column in cells]
            keys = with_leading_length(keys, self.spec.keys.unique_by)
        return rows, *_keyed.join(keys, rows.spans(piece))

    def keyed(self, piece: Buffer) -> Buffer:
        return self.keyed_rows(piece)[1] if self._has_keys else piece

    def checked(self, piece: Buffer) -> Buffer:
        self.refuse_bad_rows(self.rows(piece, final=True))
        return piece

    def keyed_together(self, data: Buffer, lengths: Ints) -> tuple[Buffer, Ints] | None:
        try:
            if not self._has_keys:
                return self.keyed(data), lengths
            rows, records, starts = self.keyed_rows(data)
        except BadRecordError:
            return None
        kept_before = rows.kept_before(lengths)
        return None if kept_before is None else (records, np.diff(starts[kept_before]))

    def bare_together(self, data: Buffer, lengths: Ints) -> tuple[Spans, Ints] | None:
        try:
            rows = self.rows(data, final=True)
            self.refuse_bad_rows(rows)
            if not self._has_keys:
                self.keyed(data)  # It may still refuse a line.
        except BadRecordError:
            return None
        kept_before = rows.kept_before(lengths)
        return None if kept_before is None else (rows.spans(data), kept_before)

    def bare(self, piece: Buffer) -> Spans:
        if not self._has_keys:
            return super().bare(piece)
        rows = self.rows(piece, final=True)
        self.refuse_bad_rows(rows)
        return rows.spans(piece)

    def split_bare(self, records: Buffer) -> Spans:
        return self.bare(records) if self._has_keys else super().split_bare(records)

    def part_of_bare(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        return chunks

    def unkeyed(self, data: Buffer) -> Buffer:
        return _keyed.payloads(data) if self._has_keys else data

    def without_keys(self, keyed: Spans, lengths: Ints) -> tuple[Bytes, Ints]:
        return _keyed.payloads_of(keyed) if self._has_keys else (gather(keyed), lengths)

    def with_keys(self, stripped: bytes) -> Buffer:
        return self.keyed(stripped)

    @property
    def _has_keys(self) -> bool:
        """Or else a line is its own key."""
        return self.layout is keyed.LAYOUT

    def line_start(self, reader: Reader, position: int, stop: int) -> int:
        """The first start of a line at or after `position`, or `stop` if none is before it."""
        at, step = position - 1, PEEK_BYTES
        while at < stop:
            data = reader.read(at, min(step + 1, stop - at))  # the extra byte may end a CR LF
            if (found := self.line_ends.search(data)) and found.start() < step:
                return at + found.end()
            at, step = at + step, step * 4
        return stop

    def likely_start(self, reader: Reader, position: int, stop: int) -> int:
        """The same for a record, as far as that shows without reading from the top."""
        return self.line_start(reader, position, stop)

    def span_of(self, file: Reader, split: Split) -> range:
        """The records that seem to start in a split."""

        def start_near(position: int) -> int:
            if position in (0, file.size):
                return position
            stop = min(file.size, position + MAX_RECORD_BYTES)
            if (start := self.likely_start(file, position, stop)) == stop < file.size:
                raise too_long(position)
            return start

        return range(start_near(split.start), start_near(split.stop))

    def sample(self, reader: Reader, window: range, file: range) -> tuple[int, Buffer]:
        start = window.start
        if start != file.start:
            start = self.likely_start(reader, start, min(file.stop, start + MAX_RECORD_BYTES))
        if start >= window.stop:
            return window.stop, b""
        end = self.line_start(reader, window.stop, min(file.stop, window.stop + MAX_RECORD_BYTES))
        data = memoryview(reader.read(start, end - start))
        try:
            return start, data[: self.whole_bytes(data, final=True)]
        except BadRecordError:  # if it is real, the map reports it
            return start, b""

    def batching(self, columns: Sequence[str] | None) -> Batching:
        if columns:
            require_columns(columns, ())
        return ListBatching(
            lambda file: map(self.without_line_ends, self.pieces(file)), self.line_end
        )

    def pieces(self, file: Reader) -> Iterator[bytes]:
        """All its records, a batch at a time."""
        data = bytearray()
        for position in range(0, file.size, USUAL_BATCH_BYTES):
            data += file.read(position, USUAL_BATCH_BYTES)
            is_last = position + USUAL_BATCH_BYTES >= file.size
            if whole := self.whole_bytes(memoryview(data), is_last):
                piece, data = bytes(memoryview(data)[:whole]), data[whole:]
                yield piece

    @abstractmethod
    def without_line_ends(self, piece: bytes) -> list[bytes]:
        """Splits a piece into its records."""
