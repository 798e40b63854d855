"""Lines of any bytes, in the order of `LC_ALL=C sort -s`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from cdcnet.base.arrays import Buffer, Ints
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.formats._records import Layout
from cdcnet.formats.base import Division, InputFile, Options
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.stream import RecordStream, refuse_long_records, too_long
from cdcnet.specs.records import LONG_RECORD_BYTES, Extent, FormatSpec, LongRecords

_NEWLINE = re.compile(b"\n")
_PEEK_BYTES = 256


def _line_start(reader: ExtentReader, position: int, stop: int, line_end: re.Pattern[bytes]) -> int:
    """The first start of a line at or after `position`, or `stop` if there is none before it."""
    at, step = position - 1, _PEEK_BYTES
    while at < stop:
        if found := line_end.search(reader.read(at, min(step, stop - at))):
            return at + found.end()
        at, step = at + step, step * 4
    return stop


def lines_starting_in(
    reader: ExtentReader, window: range, file: range, line_end: re.Pattern[bytes] = _NEWLINE
) -> tuple[int, bytearray]:
    """Their position and their bytes. The last is cut short if it is past the limit."""
    start = window.start
    if start != file.start:
        start = _line_start(reader, start, window.stop, line_end)
    if start == window.stop:
        return start, bytearray()
    end = _line_start(reader, window.stop, min(file.stop, window.stop + MAX_RECORD_BYTES), line_end)
    return start, reader.read(start, end - start)


def _long_lines(reader: ExtentReader) -> LongRecords:
    """Without reading it all: a long line goes on for a stride after the first probe in it."""
    found, stride, probe = LongRecords(), LONG_RECORD_BYTES // 2, 0
    while probe < reader.size:
        end = _line_start(
            reader, probe + 1, min(reader.size, probe + 1 + MAX_RECORD_BYTES), _NEWLINE
        )
        if end - probe >= stride:
            before = max(0, probe - stride)
            start = before + reader.read(before, probe - before).rfind(b"\n") + 1
            if end - start > MAX_RECORD_BYTES:
                raise too_long(start)
            found = found.plus(end - start)
        probe = max(probe + stride, end)
    return found


def last_bytes(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, size - 1))
        return file.read(1)


class Lines(RecordStream):
    names: ClassVar = {"lines": (".txt", ".log", ".jsonl")}

    def __init__(self, spec: FormatSpec) -> None:
        super().__init__(spec)
        self.layout = Layout("lines", descending=spec.reverse)

    @classmethod
    def inspect(
        cls, name: str, files: Sequence[InputFile], options: Options, scratch: Path
    ) -> tuple[FormatSpec, list[Extent]]:
        def extent(file: InputFile) -> Extent:
            ended = last_bytes(file.path, file.size) in (b"", b"\n")
            return Extent(str(file.path), file.size, suffix=b"" if ended else b"\n")

        return FormatSpec(name), [extent(file) for file in files]

    def divide(self, reader: ExtentReader, targets: Ints) -> Division:
        long_records = _long_lines(reader)
        cuts, cut = [], 0
        for target in targets.tolist():
            if target > cut:
                cut = _line_start(reader, target, reader.size, _NEWLINE)
            cuts.append(cut)
        return Division(np.array(cuts, np.int64), long_records)

    def whole_bytes(self, data: memoryview, final: bool) -> int:
        end, step = len(data), _PEEK_BYTES
        while end and (found := bytes(data[max(0, end - step) : end]).rfind(b"\n")) < 0:
            end, step = max(0, end - step), step * 4
        whole = end and max(0, end - step) + found + 1
        if len(data) > MAX_RECORD_BYTES:
            refuse_long_records(self.layout.ends(data[:whole]), len(data), 0)
        return whole

    def sample(self, reader: ExtentReader, window: range, file: range) -> tuple[int, Buffer]:
        start, data = lines_starting_in(reader, window, file)
        return start, data[: data.rfind(b"\n") + 1]

    def records(self, piece: bytes) -> Sequence[Any]:
        return piece.decode(errors="surrogateescape").split("\n")[:-1]
