"""Files that are prepared once for all the processes of a user on one host.

An entry that is open holds a shared lock, and only the others make room for new ones. None is
synced, as its readers check every byte.
"""

import fcntl
import os
import shutil
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import msgpack
import msgspec

from cdcnet.base import files
from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import InputError
from cdcnet.base.scratch import TEMP_DIR_VARIABLE, temp_dir
from cdcnet.base.units import parse_size, show_size

SIZE_VARIABLE = "CDCNET_CACHE_SIZE"
Append = Callable[[Buffer], int]  # It returns where the bytes have gone.

Facts = TypeVar("Facts")

_FOOTER = struct.Struct("<II")  # It has the length and the CRC of the facts before it.
_LOCKS = 64  # So many entries can be prepared at once.
_GRANTED_SHARE = 1 / 16  # A process looks at the folder again when it has used this of the room.


class Cache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._granted_bytes = 0

    @classmethod
    def of_user(cls) -> "Cache":
        """A home folder is often shared among hosts, and the temporary folder is not."""
        folder = temp_dir() / f"cdcnet-cache-{os.getuid()}"
        folder.mkdir(0o700, exist_ok=True)
        if (status := folder.lstat()).st_uid != os.getuid() or status.st_mode & 0o077:
            raise InputError(
                f"others could read or change the cache {folder}",
                f"remove it, or set {TEMP_DIR_VARIABLE} to another folder",
            )
        return cls(folder)

    def open(
        self, key: str, prepare: Callable[[Append], Facts], kind: type[Facts]
    ) -> tuple[int, Facts]:
        """Returns a descriptor, and what `prepare` has returned in the one process that ran it."""
        if found := self._find(key, kind):
            return found
        with self._preparing(key):
            if not (found := self._find(key, kind)):
                with self._drafting(key) as append:
                    plain = msgspec.to_builtins(prepare(append), builtin_types=(bytes,))
                    facts = msgpack.packb(plain, unicode_errors="surrogateescape")
                    append(facts + _FOOTER.pack(len(facts), zlib.crc32(facts)))
                    os.rename(f"{self._folder}/{key}.draft", f"{self._folder}/{key}")
                    found = self._find(key, kind)
        return found or self.open(key, prepare, kind)  # It may have been dropped already.

    def _find(self, key: str, kind: type[Facts]) -> tuple[int, Facts] | None:
        """An entry that a crash has cut short counts as missing."""
        with suppress(FileNotFoundError), ExitStack() as undo:
            undo.callback(os.close, entry := self._use(key, os.O_RDONLY))
            end = max(os.fstat(entry).st_size - _FOOTER.size, 0)
            length, checksum = _FOOTER.unpack(
                os.pread(entry, _FOOTER.size, end).ljust(_FOOTER.size)
            )
            if (
                0 < length <= end
                and zlib.crc32(facts := os.pread(entry, length, end - length)) == checksum
            ):
                plain = msgpack.unpackb(facts, unicode_errors="surrogateescape")
                found = entry, msgspec.convert(plain, kind, builtin_types=(bytes,))
                undo.pop_all()
                return found
        return None

    @contextmanager
    def _drafting(self, key: str) -> Iterator[Append]:
        draft, size = self._use(f"{key}.draft", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 0

        def append(data: Buffer) -> int:
            nonlocal size
            self._reserve(len(data))
            files.write_at(draft, data, size, self._folder)
            size += len(data)
            return size - len(data)

        try:
            yield append
        except BaseException:
            (self._folder / f"{key}.draft").unlink(missing_ok=True)
            raise
        finally:
            os.close(draft)

    def drop(self, start: str) -> None:
        """Remove the entries whose keys start so. Whoever has one open can go on reading it."""
        for path in self._folder.glob(f"{start}*"):
            if not path.suffix:
                path.unlink(missing_ok=True)

    def _use(self, name: str, flags: int) -> int:
        descriptor = os.open(f"{self._folder}/{name}", flags, 0o600)
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        return descriptor

    @contextmanager
    def _preparing(self, key: str) -> Iterator[None]:
        self._folder.mkdir(0o700, exist_ok=True)
        with open(f"{self._folder}/{zlib.crc32(key.encode()) % _LOCKS}.lock", "ab", 0) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                yield
            finally:
                fcntl.flock(lock, fcntl.LOCK_UN)  # A fork meanwhile would keep it otherwise.

    def _reserve(self, size: int) -> None:
        if size > self._granted_bytes:
            self._granted_bytes = max(int(self._make_room(size) * _GRANTED_SHARE), size)
        self._granted_bytes -= size

    def _make_room(self, size: int) -> int:
        """Returns how much there is. Those that have not been read for longest go first."""
        entries = []
        for entry in os.scandir(self._folder):
            with suppress(FileNotFoundError):
                entries.append((entry.stat().st_atime, entry.stat().st_size, entry.path))
        used, given = sum(length for _, length, _ in entries), os.environ.get(SIZE_VARIABLE)
        bound = parse_size(given) if given else (used + shutil.disk_usage(self._folder).free) // 2
        for _, length, path in sorted(entries) if used + size > bound else ():
            if length and used + size > bound * (1 - _GRANTED_SHARE):
                with suppress(BlockingIOError, FileNotFoundError), open(path, "rb") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    os.unlink(path)
                    used -= length
        if used + size > bound:
            raise InputError(
                f"the records need more than the {show_size(bound)} that the cache "
                f"{self._folder} may take",
                f"free some of that disk, or set {SIZE_VARIABLE} higher",
            )
        return bound - used
