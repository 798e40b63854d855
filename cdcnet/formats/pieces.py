"""How a worker gets at the pieces of the files that it holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from cdcnet.base.arrays import Buffer, ThreadBuffer
from cdcnet.base.errors import BadRecordError, ReplicaError
from cdcnet.base.limits import MIB
from cdcnet.base.spool import Spool
from cdcnet.base.threads import Result, Threads
from cdcnet.formats.readers import Reader

_STEP_BYTES = MIB


class HeldFiles(NamedTuple):
    files: Sequence[range]  # all that will be read, once each, in rising order
    spool: Spool  # It holds what is decoded before it is wanted.
    threads: Threads


class PieceReader(ABC):
    """All but `prepare` may be called by several threads at once."""

    keeps_bytes = True  # `decode` changes nothing.

    def __init__(self, reader: Reader) -> None:
        self.reader = reader

    def prepare(self, spans: Sequence[range], check_cancelled: Callable[[], None]) -> None:  # noqa: B027
        """These are about to be sampled or decoded."""

    @abstractmethod
    def read(self, wanted: range, file: range, buffer: memoryview) -> memoryview:
        """The input's bytes of the longest piece that `wanted` starts with, which may be empty.

        They are the start of `buffer`, which is as long as `wanted`. Nothing outside `file` may be
        read, as the worker may hold no other.
        """

    def decode(self, position: int, raw: memoryview) -> Buffer:
        """What `read` gave, as the piece that the format takes."""
        return raw

    def input_offset(self, raw: memoryview, offset: int) -> int:
        """Where the record that `decode` put at this offset is in what `read` gave."""
        return offset

    def count(self, file: range) -> int | None:
        """The records in a file, where that is known without reading them."""
        return None

    @abstractmethod
    def sample(self, window: range, file: range) -> tuple[int, Buffer]:
        """The position and the piece of the records that seem to start in a window of a file."""

    def export(self, file: range) -> Iterator[Buffer]:
        """The bytes of a replica: all that a worker needs to read this file and no other."""
        return self.reader.chunks(file)


def whole_pieces(
    pieces: PieceReader, file: range, work: Callable[[Buffer], Result], check: Callable[[], None]
) -> Iterator[Result]:
    """What `work` makes of each piece of a file in turn. `check` raises if that is to stop."""
    buffer, position = ThreadBuffer(), file.start
    for stop in [*file[_STEP_BYTES::_STEP_BYTES], file.stop]:
        check()
        pieces.prepare([wanted := range(position, stop)], check)
        try:
            if raw := pieces.read(wanted, file, buffer.take(len(wanted)).data):
                yield work(pieces.decode(position, raw))
        except BadRecordError as error:
            raise error.moved(position + error.offset) from None
        position += len(raw)
    if position != file.stop:
        raise ReplicaError("a file of the input ends inside a record, so it has changed")
