"""--columns: a format whose records are those of the input's files, less the other columns.

Such a format describes the narrow records. One setting adds how the files are read, and which of
their columns are kept. The columns are dropped as a piece is read, so a replica lacks them too.
"""

import base64
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from cdcnet.base.arrays import Buffer, Ints
from cdcnet.base.errors import BadRecordError
from cdcnet.base.limits import MIB
from cdcnet.formats.pieces import PieceReader
from cdcnet.model.records import FormatSpec

_SETTING = "projection"
_EXPORTED_BYTES = 2 * MIB


class Projection(NamedTuple):
    files: FormatSpec  # It has no keys.
    columns: list[Any]  # They are positions from 0, or the names of members in JSON.

    @classmethod
    def of(cls, spec: FormatSpec) -> Self | None:
        if _SETTING not in spec.settings:
            return None
        header, settings, columns = json.loads(spec.settings[_SETTING])
        return cls(
            FormatSpec(spec.name, header=base64.b64decode(header), settings=settings), columns
        )

    def added_to(self, narrow: FormatSpec) -> FormatSpec:
        header = base64.b64encode(self.files.header).decode()
        text = json.dumps([header, self.files.settings, self.columns])
        return msgspec.structs.replace(narrow, settings=narrow.settings | {_SETTING: text})


def without_projection(spec: FormatSpec) -> FormatSpec:
    """The spec of the files that are written from such a format's records."""
    settings = {name: text for name, text in spec.settings.items() if name != _SETTING}
    return msgspec.structs.replace(spec, settings=settings)


class Selected(NamedTuple):
    """A piece with only some columns."""

    piece: Buffer
    starts: Ints  # Each record starts here in it.
    input_starts: Ints  # It started here before.


class ProjectedPieces(PieceReader):
    keeps_bytes = False

    def __init__(self, whole: PieceReader, select: Callable[[Buffer], Selected]) -> None:
        super().__init__(whole.reader)
        self._whole = whole
        self._select = select

    def read(self, wanted: range, file: range, buffer: memoryview) -> memoryview:
        return self._whole.read(wanted, file, buffer)

    def decode(self, position: int, raw: memoryview) -> Buffer:
        return self._select(raw).piece

    def input_offset(self, raw: memoryview, offset: int) -> int:
        _, starts, input_starts = self._select(raw)
        return int(input_starts[np.searchsorted(starts, offset, "right") - 1])

    def count(self, file: range) -> int | None:
        return self._whole.count(file)

    def sample(self, window: range, file: range) -> tuple[int, Buffer]:
        start, piece = self._whole.sample(window, file)
        try:
            return start, self._select(piece).piece
        except BadRecordError:  # If it is real, the map reports it.
            return start, b""

    def export(self, file: range) -> Iterator[Buffer]:
        position = file.start
        for stop in [*file[_EXPORTED_BYTES::_EXPORTED_BYTES], file.stop]:
            try:
                raw = self.read(range(position, stop), file, np.empty(stop - position, "u1").data)
                yield self.decode(position, raw)
            except BadRecordError as error:
                raise error.moved(position + error.offset) from None
            position += len(raw)
