"""The parts of a result, as the client has them before a format makes a file of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cdcnet.base.errors import JobError
from cdcnet.base.limits import MIB


@dataclass(frozen=True)
class Part:
    """A range of a scratch file. That goes with its last part, so saving needs little more disk."""

    path: Path
    size: int
    start: int = 0
    is_last: bool = True

    def read(self, offset: int, length: int) -> bytes:
        """Reads up to `length` bytes."""
        length = min(length, self.size - offset)
        with self.path.open("rb") as file:
            file.seek(self.start + offset)
            data = file.read(length)
        if len(data) < length:
            raise JobError(f"{self.path} has become shorter", "check that file system")
        return data

    def consume(self) -> Iterator[bytes]:
        """Yields the part's bytes, and then discards it."""
        yield from (self.read(offset, MIB) for offset in range(0, self.size, MIB))
        self.discard()

    def discard(self) -> None:
        if self.is_last:
            self.path.unlink()


def bytes_of(file: Iterator[bytes | Part]) -> Iterator[bytes]:
    for item in file:
        yield from item.consume() if isinstance(item, Part) else [item]
