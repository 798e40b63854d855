"""JSON Lines: lines like any others, whose keys are the values at paths such as `user.id`."""

import json
from contextlib import suppress
from typing import ClassVar

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Ints, starts_of, view_of
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.formats._fields import Fault, first_fragment, in_json
from cdcnet.formats.keys import by
from cdcnet.formats.keys.cells import UTF8, CellKey, Cells
from cdcnet.formats.lines import Lines
from cdcnet.specs.records import Extent

_COMPLAINTS = {
    Fault.NOT_JSON: "the line is not one JSON value; write each on a line, as `jq -c` does",
    Fault.NOT_A_VALUE: "{} is an object or an array; add the name or the index of a value in it",
    Fault.TOO_DEEP: "the line is nested over 500 deep; flatten it, or sort without --by",
}


class JsonLines(Lines):
    names: ClassVar = {"jsonl": (".jsonl", ".ndjson")}
    is_table = True
    text_reading: ClassVar = UTF8

    def _key(self, wanted: by.By) -> CellKey:
        return self.conventions.key(wanted, wanted.name, repr(wanted.name), "as written")

    def _cells(self, key: CellKey, data: Buffer, starts: Ints, lines: Spans) -> Cells:
        path = str(key.column).encode(errors="surrogateescape")
        text, lengths, marks, fault = in_json(lines, path)
        if fault:
            raise BadRecordError(_COMPLAINTS[fault].format(key.label), int(starts[len(lengths)]))
        return Cells(text, starts_of(lengths)[:-1], lengths, marks, starts)

    def keyed(self, piece: Buffer) -> Buffer:
        """With no key, no line is parsed. Moving the lines of a longer value would destroy it."""
        if not self.keys and (offset := first_fragment(view_of(piece))) >= 0:
            raise BadRecordError(
                f"{_COMPLAINTS[Fault.NOT_JSON]}, or give --format lines to move lines of any text",
                offset,
            )
        return super().keyed(piece)

    def _nowhere(self, key: CellKey) -> InputError:
        if ":" in str(key.column):
            return InputError(f"no line has {key.label}, and {by.no_such_type(str(key.column))}")
        return InputError(
            f"no line has a value at {key.label}; write a path such as user.id or items.0.price"
        )

    def has_column(self, name: str, extent: Extent) -> bool:
        """The first line stands for all, as a writer either keeps that column or leaves it out."""
        with open(extent.path, "rb") as file, suppress(ValueError, RecursionError):
            file.seek(extent.offset)
            record = json.loads(file.readline(MAX_RECORD_BYTES))
            return isinstance(record, dict) and name in record
        return False

    def fits_name(self, name: str) -> bool:
        return name in ("lines", "jsonl")
