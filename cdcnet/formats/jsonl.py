"""JSON Lines: lines like any others, whose keys are the values at paths such as `user.id`."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar

import msgspec

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Ints, lengths_of, starts_of, view_of
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.formats._fields import Fault, first_fragment, in_json
from cdcnet.formats.keys import by
from cdcnet.formats.keys.cells import UTF8, CellKey, Cells
from cdcnet.formats.lines import Lines
from cdcnet.formats.projection import Selected
from cdcnet.formats.readers import Reader
from cdcnet.model.records import Extent, FormatSpec

_COMPLAINTS = {
    Fault.NOT_JSON: "the line is not one JSON value; write each on a line, as `jq -c` does",
    Fault.NOT_A_VALUE: "{} is an object or an array; add the name or the index of a value in it",
    Fault.TOO_DEEP: "the line is nested over 500 deep; flatten it, or sort without --by",
}

_NO_MEMBER = b"\xff"  # It is no UTF-8, so a search for it only parses the line.
_MEMBERS = msgspec.json.Decoder(dict[str, msgspec.Raw])


def _members(line: bytes, offset: int) -> dict[str, msgspec.Raw]:
    with suppress(msgspec.MsgspecError, UnicodeError, RecursionError):
        return _MEMBERS.decode(line)
    # Python writes NaN and half of a surrogate pair, which only its own reader takes.
    with suppress(ValueError, RecursionError):
        if isinstance(found := json.loads(line), dict):
            return {name: msgspec.Raw(json.dumps(value)) for name, value in found.items()}
    raise BadRecordError(
        "the line is not a JSON object, so it has no columns",
        offset,
        "correct it, or leave out --columns",
    )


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

    def checked(self, piece: Buffer) -> Buffer:
        rows = self.rows(piece, final=True)
        _, lengths, _, fault = in_json(Spans([piece], lengths=rows.kept_lengths), _NO_MEMBER)
        if fault == Fault.NOT_JSON:
            raise BadRecordError(_COMPLAINTS[fault], int(rows.kept_starts[len(lengths)]))
        return piece

    def _narrowed(self, wanted: Sequence[str]) -> tuple[FormatSpec, list[Any]]:
        """The columns are the members of each line's object."""
        for path in (str(key.column) for key in self.keys):
            if path not in wanted and path.partition(".")[0] not in wanted:
                raise by.dropped_key(path)
        return self.spec, list(dict.fromkeys(wanted))

    def select(self, columns: Sequence[Any], piece: Buffer) -> Selected:
        """A line keeps those of the members that it has, with their values as they are written."""
        lines = bytes(view_of(piece)).split(b"\n")[:-1]
        input_starts = starts_of(lengths_of(lines) + 1)[:-1]
        narrow = []
        for line, start in zip(lines, input_starts.tolist(), strict=True):
            if line.strip():
                members = _members(line, start)
                kept = {name: members[name] for name in columns if name in members}
                line = msgspec.json.encode(kept) + b"\r" * line.endswith(b"\r")
            narrow.append(line + b"\n")
        return Selected(b"".join(narrow), starts_of(lengths_of(narrow))[:-1], input_starts)

    def require_columns(self, reader: Reader) -> None:
        """It reads until it has seen each, which the first line usually shows."""
        unseen, rest = list(self.projection.columns if self.projection else []), b""
        for chunk in reader.chunks(range(reader.size)):
            *lines, rest = (rest + view_of(chunk)).split(b"\n")
            for line in filter(bytes.strip, lines):
                try:
                    members = _members(line, 0)
                except BadRecordError:
                    return  # The job will say where it is.
                if not (unseen := [name for name in unseen if name not in members]):
                    return
        if reader.size:
            raise InputError(
                f"no line has a member {unseen[0]!r}",
                "give --columns the names at the top of the lines' objects",
            )

    def _nowhere(self, key: CellKey) -> InputError:
        if ":" in str(key.column):
            return InputError(f"no line has {key.label}, and {by.no_such_type(str(key.column))}")
        return InputError(
            f"no line has a value at {key.label}", "write a path such as user.id or items.0.price"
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
