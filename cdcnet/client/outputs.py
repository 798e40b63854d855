"""Where a result goes. It is put together in a hidden folder, and appears whole or not at all."""

import ctypes
import io
import os
import re
import select
import shutil
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from cdcnet.base import files, linux, machine
from cdcnet.base.errors import InputError, JobError, os_errors_as
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.client.assembly import assemble
from cdcnet.client.originals import Originals
from cdcnet.client.output_folders import BEING_REPLACED, SUCCESS, earlier_output, mark_finished
from cdcnet.client.scratch import scratch_folder
from cdcnet.formats import compression
from cdcnet.formats.base import Format
from cdcnet.formats.parts import Part, bytes_of

Parts = Sequence[Sequence[Part]]  # the pieces of each file that a folder would have

_IS_A_DESCRIPTOR = re.compile("/dev/(std|fd/)")


class Destination(ABC):
    keeps_parts = False  # as files of their own

    def __init__(self, name: str, staging: Path) -> None:
        self.name = name
        self.staging = staging
        self.originals = Originals()  # These must be as they were when the output appears.
        self._compression = compression.by_extension(name)

    def commit(self, output_format: Format, parts: Parts, threads: Threads = ONE_THREAD) -> None:
        with os_errors_as(JobError, f"cannot write {self.name} on {os.uname().nodename}"):
            self._commit(output_format, parts, threads)

    @abstractmethod
    def _commit(self, output_format: Format, parts: Parts, threads: Threads) -> None: ...

    def _file(
        self, output_format: Format, parts: Sequence[Part], threads: Threads
    ) -> Iterator[bytes | Part]:
        packing = self._compression
        if packing and output_format.may_be_compressed_already:
            heads = b"".join(part.read(0, compression.MAGIC_BYTES) for part in parts)
            packing = None if packing.starts(heads) else packing
        file = output_format.file(parts)
        return packing.pack(bytes_of(file), threads) if packing else file


class _File(Destination):
    def _commit(self, output_format: Format, parts: Parts, threads: Threads) -> None:
        path, whole = Path(self.name).resolve(), self.staging / "whole"
        assemble(self._file(output_format, list(chain(*parts)), threads), whole, threads)
        files.sync(whole)
        if path.exists():
            shutil.copymode(path, whole)
        self.originals.require_unchanged(path)
        whole.replace(path)
        files.sync(path.parent)


class _Folder(Destination):
    keeps_parts = True

    def _commit(self, output_format: Format, parts: Parts, threads: Threads) -> None:
        path, whole = Path(self.name).resolve(), self.staging / "whole"
        whole.mkdir()
        suffix = output_format.part_suffix + (Path(self.name).suffix if self._compression else "")
        for number, pieces in enumerate(parts):
            file = self._file(output_format, pieces, threads)
            assemble(file, whole / f"part-{number:05}{suffix}", threads)
        threads.each(files.sync, list(whole.iterdir()))
        mark_finished(whole, output_format.spec.name)
        files.sync(whole)
        self._install(whole, path)

    def _install(self, whole: Path, path: Path) -> None:
        if is_taken := path.exists():
            earlier_output(path)
            shutil.copymode(path, whole)
        self.originals.require_unchanged(path)
        if is_taken:
            _exchange(whole, path)
        else:
            whole.rename(path)
        files.sync(path.parent)


class _MountedFolder(_Folder):
    """It cannot be renamed, so its files are replaced. It has a _SUCCESS only when it is whole."""

    def _install(self, whole: Path, path: Path) -> None:
        earlier = earlier_output(path)
        self.originals.require_unchanged(path)
        (path / BEING_REPLACED).touch()
        files.sync(path)
        (path / SUCCESS).unlink(missing_ok=True)
        files.sync(path)
        for entry in earlier:
            if entry.name != BEING_REPLACED:
                entry.unlink(missing_ok=True)
        for part in whole.glob("part-*"):
            part.rename(path / part.name)
        files.sync(path)
        (whole / SUCCESS).rename(path / SUCCESS)
        (path / BEING_REPLACED).unlink()
        files.sync(path)


class _Stream(Destination):
    def __init__(self, name: str, staging: Path, stream: BinaryIO) -> None:
        super().__init__(name, staging)
        self._stream = stream

    def _commit(self, output_format: Format, parts: Parts, threads: Threads) -> None:
        for chunk in bytes_of(self._file(output_format, list(chain(*parts)), threads)):
            while chunk:
                chunk = chunk[self._write_some(chunk) :]
        if hasattr(self._stream, "flush"):
            self._stream.flush()

    def _write_some(self, chunk: bytes) -> int:
        """An unbuffered stream may take only some. Many of users' own return nothing."""
        written: int | None = self._stream.write(chunk)
        if written is None and isinstance(self._stream, io.FileIO):  # it would block
            select.select([], [self._stream], [])
            return 0
        if written == 0:
            raise JobError("the output's write() took no bytes; have it return how many it took")
        return written if type(written) is int else len(chunk)


def _exchange(new: Path, old: Path) -> None:
    """In one step where the file system can; NFS cannot."""
    exchange = getattr(ctypes.CDLL(None), "renameat2", None)
    here = linux.AT_FDCWD
    if exchange and exchange(here, bytes(new), here, bytes(old), linux.RENAME_EXCHANGE) == 0:
        return
    # Set aside beside the output, not in staging, where an interruption would delete it.
    aside = old.with_name(f"{old.name}.replaced{new.parent.name}")
    old.rename(aside)
    new.rename(old)
    aside.rename(new)


def holds_data(output: str) -> bool:
    """Whether writing there would replace anything."""
    path = Path(output)
    if path.is_dir():
        return any(path.glob("part-*"))
    return path.is_file() and path.stat().st_size > 0 and not _IS_A_DESCRIPTOR.match(output)


@contextmanager
def open_destination(output: str | BinaryIO) -> Iterator[Destination]:
    """A name that ends in a slash, or is a folder already, gets parts. Bad ones fail at once."""
    with ExitStack() as stack:
        with os_errors_as(InputError, "cannot write the output"):
            destination = _open(output, stack)
        yield destination


def _open(output: str | BinaryIO, stack: ExitStack) -> Destination:
    if not isinstance(output, str):
        return _Stream("the output", stack.enter_context(scratch_folder()), output)
    path = Path(output)
    is_folder = output.endswith("/") or path.is_dir()
    if path.exists() and is_folder:
        earlier_output(path)
    elif path.exists() and (not path.is_file() or _IS_A_DESCRIPTOR.match(output)):
        stream = stack.enter_context(path.open("ab", buffering=0))
        return _Stream(output, stack.enter_context(scratch_folder()), stream)
    kind, parent = _Folder if is_folder else _File, path.resolve().parent
    if path.exists() and machine.is_mount_point(path):
        if not is_folder:
            raise InputError(
                f"{output} is a mount point, so it cannot be replaced in one step; mount its "
                "folder instead, or leave out -o and redirect the output to it"
            )
        kind, parent = _MountedFolder, path.resolve()
    mode = parent.stat().st_mode
    staging = stack.enter_context(scratch_folder(parent))
    # Daemons that run as another user write here through the group, as they would in the parent.
    staging.chmod(stat.S_IRWXU | mode & (stat.S_IRWXG | stat.S_ISGID))
    return kind(output, staging)
