"""The parts of a result, as the client has them before a format makes a file of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cdcnet.base.errors import JobError
from cdcnet.base.limits import MIB


@dataclass(frozen=True)
class Part:
    """A range of a scratch file. Parts that share a file fill it, in order."""

    path: Path
    size: int
    start: int = 0

    def consume(self) -> Iterator[bytes]:
        """Its bytes, once. A file goes with its last part, so saving needs little more disk."""
        if not self.size:
            return
        with self.path.open("rb") as file:
            file.seek(self.start)
            left = self.size
            while left:
                if not (chunk := file.read(min(MIB, left))):
                    raise JobError(f"{self.path} has become shorter; check that file system")
                left -= len(chunk)
                yield chunk
            is_last = not file.read(1)
        if is_last:
            self.path.unlink()
