"""Lines of any bytes: in the order of `LC_ALL=C sort -s`, or by fields between blanks."""

import codecs
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import msgspec
import numpy as np

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Ints, view_of
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.base.scratch import Resources
from cdcnet.base.text import BOM, detect_encoding
from cdcnet.base.threads import Threads
from cdcnet.formats._fields import between_blanks
from cdcnet.formats._records import Layout
from cdcnet.formats.base import Division, Excerpt, Format, InputFile, require_alike
from cdcnet.formats.keys import by
from cdcnet.formats.keys.cells import ANY_BYTES, CellKey, Cells
from cdcnet.formats.keys.readings import KEY_OPTIONS, Conventions
from cdcnet.formats.readers import FileReader, Reader
from cdcnet.formats.stream import refuse_long_records, too_long
from cdcnet.formats.text import files as text_files
from cdcnet.formats.text import scan
from cdcnet.formats.text.files import UTF8_BOM, TextFile
from cdcnet.formats.text.table import PEEK_BYTES, Rows, TextTable
from cdcnet.model.dataset import Contents
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import LONG_RECORD_BYTES, Extent, FormatSpec, LongRecords
from cdcnet.model.splits import KeyEvidence, Split

_LINES = Layout("lines")


def _detect_encoding(head: bytes) -> str:
    """Lines may have any bytes, so zeros alone do not make them UTF-16."""
    encoding = detect_encoding(head)
    text = codecs.getincrementaldecoder(encoding)("replace").decode(head)
    is_text = text.startswith(BOM) or ("\n" in text and not re.search("[\0-\x08\ufffd]", text))
    return encoding if is_text else "utf-8"


class Lines(TextTable):
    names: ClassVar = {"lines": (".txt", ".log")}
    options = (*KEY_OPTIONS, "encoding")
    line_ends = re.compile(b"\n")
    text_reading: ClassVar = ANY_BYTES

    def __init__(self, spec: FormatSpec) -> None:
        super().__init__(spec)
        self.conventions = Conventions(spec.settings, spec.reverse, True, self.text_reading)
        self.keys = [self._key(by.parse(text)) for text in spec.by]
        if not self.keys:  # a line is its own key
            self.layout, self.expansion = Layout("lines", descending=spec.reverse), 1

    def _key(self, wanted: by.By) -> CellKey:
        if wanted.position:
            return self.conventions.key(wanted, wanted.position - 1, f"field {wanted.position}")
        if by.parse(wanted.name.rpartition(":")[0]).position:
            raise by.no_such_type(wanted.name)
        raise InputError(
            f"lines have no field {wanted.name!r}",
            "give a position from 1, as in --by 2:number. For names, use --format csv or jsonl",
        )

    def _cells(self, key: CellKey, data: Buffer, starts: Ints, lines: Spans) -> Cells:
        offsets, lengths = between_blanks(lines, int(key.column), key.kind == "date")
        return Cells.absent_where_empty(data, starts + offsets, lengths, starts)

    def _nowhere(self, key: CellKey) -> InputError:
        return InputError(
            f"no line has a {key.label}",
            "blanks separate the fields, so for another separator use --format csv",
        )

    @classmethod
    def inspect(
        cls, name: str, files: Sequence[InputFile], options: ReadOptions, resources: Resources
    ) -> tuple[Format, list[Extent]]:
        texts = text_files.open_texts(files, options.encoding, _detect_encoding, resources)
        settings = text_files.encoding_settings([text for text in texts if text.size])
        # To `LC_ALL=C sort`, a mark in UTF-8 is a part of the first line like any other.
        marks_are_apart = bool(settings or options.by or name != "lines")
        marks = [marks_are_apart and text.read(0, len(UTF8_BOM)) == UTF8_BOM for text in texts]
        extents = [
            text.extent(len(UTF8_BOM) if is_marked else 0, cls.line_ends, b"\n")
            for text, is_marked in zip(texts, marks, strict=True)
        ]
        plain = cls(FormatSpec(name, header=UTF8_BOM if any(marks) else b"", settings=settings))
        lines = cls(plain.ordered(options))
        return (lines._scanned(texts, extents, resources) if lines.keys else lines), extents

    def _scanned(
        self, texts: Sequence[TextFile], extents: Sequence[Extent], resources: Resources
    ) -> "Lines":
        with FileReader(extents) as reader:
            found = scan.scan_table(self, reader, resources.threads, only_keys=True)
            try:
                if found.error:
                    raise found.error
                settings = self.spec.settings | scan.settle_readings(self, reader, found)
            except BadRecordError as error:
                raise text_files.located(texts, extents, error) from None
        for key, evidence in zip(self.keys, found.evidence, strict=True):
            if reader.size and not evidence.has_values:
                raise self._nowhere(key)
        return type(self)(msgspec.structs.replace(self.spec, settings=settings))

    @classmethod
    def joined(cls, specs: Mapping[str, FormatSpec], notes: list[str]) -> FormatSpec:
        encodings = {host: spec.settings.get("encoding") for host, spec in specs.items()}
        require_alike("encoding", encodings, "save them in one, or name it with --encoding")
        return max(specs.values(), key=lambda spec: spec.header)  # Any byte-order mark is kept.

    def weigh_keys(self, reader: Reader, threads: Threads) -> list[KeyEvidence]:
        return scan.weigh_keys(self, reader, threads)

    def with_evidence(self, each: Sequence[Sequence[KeyEvidence]]) -> FormatSpec | None:
        return scan.with_evidence(self, each)

    @classmethod
    def excerpt(cls, name: str, file: Reader, split: Split, options: ReadOptions) -> Excerpt | None:
        if not text_files.is_utf8(file, options.encoding, _detect_encoding):
            return None
        return Excerpt(cls(FormatSpec(name)).span_of(file, split))

    @classmethod
    def in_place(cls, name: str, stored: Contents, options: ReadOptions) -> FormatSpec | None:
        if options.encoding or stored.format.name not in ("lines", "jsonl"):
            return None
        return cls(msgspec.structs.replace(stored.format, name=name, by=())).ordered(options)

    def divide(self, reader: Reader, targets: Ints) -> Division:
        long_records = self._long_lines(reader)
        cuts, cut = [], 0
        for target in targets.tolist():
            if target > cut:
                cut = self.line_start(reader, target, reader.size)
            cuts.append(cut)
        return Division(np.array(cuts, np.int64), long_records)

    def _long_lines(self, reader: Reader) -> LongRecords:
        """Without reading it all: a long line goes on for a stride after the first probe in it."""
        found, stride, probe = LongRecords(), LONG_RECORD_BYTES // 2, 0
        while probe < reader.size:
            end = self.line_start(reader, probe + 1, min(reader.size, probe + 1 + MAX_RECORD_BYTES))
            if end - probe >= stride:
                before = max(0, probe - stride)
                start = before + reader.read(before, probe - before).rfind(b"\n") + 1
                if end - start > MAX_RECORD_BYTES:
                    raise too_long(start)
                found = found.plus(end - start)
            probe = max(probe + stride, end)
        return found

    def whole_bytes(self, data: memoryview, final: bool) -> int:
        end, step = len(data), PEEK_BYTES
        while end and (found := bytes(data[max(0, end - step) : end]).rfind(b"\n")) < 0:
            end, step = max(0, end - step), step * 4
        whole = end and max(0, end - step) + found + 1
        if len(data) > MAX_RECORD_BYTES:
            refuse_long_records(_LINES.ends(data[:whole]), len(data), 0)
        return whole

    def rows(self, data: Buffer, final: bool) -> Rows:
        whole = view_of(data)[: self.whole_bytes(view_of(data), final)]
        ends = _LINES.ends(whole)
        lengths = np.diff(ends, prepend=0)
        starts, lines = ends - lengths, Spans([whole], lengths=lengths)
        columns = [self._cells(key, whole, starts, lines) for key in self.keys]
        return Rows(ends, np.zeros(len(ends), np.uint8), starts, lengths, columns)

    def records(self, piece: bytes) -> Sequence[Any]:
        return piece.decode(errors="surrogateescape").split("\n")[:-1]

    def without_line_ends(self, piece: bytes) -> list[bytes]:
        return piece.split(b"\n")[:-1]

    @property
    def read_as(self) -> str:
        encoding = self.spec.settings.get("encoding")
        name = f"{self.spec.name} in {encoding}" if encoding else self.spec.name
        return "; ".join([name, *self.describe_keys()])

    def fits_name(self, name: str) -> bool:
        """Lines may be the records of any text."""
        return name in ("lines", "jsonl", "csv", "tsv")
