"""A folder of parts with a _SUCCESS, as Hadoop and Spark write one."""

import ctypes
import os
import shutil
from pathlib import Path

from cdcnet import formats
from cdcnet.base import files, linux, machine
from cdcnet.base.scratch import Resources
from cdcnet.formats.base import Format
from cdcnet.formats.part_folders import (
    BEING_REPLACED,
    SUCCESS,
    earlier_output,
    mark_finished,
    part_name,
)
from cdcnet.sinks.assembly import assemble, part_suffix
from cdcnet.sinks.staged import (
    Files,
    RenamedOutput,
    StagedOutput,
    StagedSink,
    opening_output,
    staging_in,
)
from cdcnet.specs.options import Options


class FolderSink(StagedSink, frozen=True):
    kind = "folder"
    takes_parts = True

    @classmethod
    def claims(cls, given: object, options: Options) -> bool:
        """With --parts, a new name with no extension can only mean a folder."""
        if not isinstance(given, str):
            return False
        is_new = not (os.path.lexists(given) or formats.extension_of(given))
        return given.endswith("/") or os.path.isdir(given or ".") or bool(options.parts and is_new)

    @classmethod
    def open_staged(cls, given: object, parts: int | None, resources: Resources) -> StagedOutput:
        name = os.path.join(str(given), "") if parts else str(given)
        with opening_output():
            path = Path(name).resolve()
            if path.exists():
                earlier_output(Path(name))
                if machine.is_mount_point(path):
                    return _MountedFolder(name, staging_in(path, resources), resources, parts)
            return FolderOutput(name, staging_in(path.parent, resources), resources, parts)

    def becomes_output(self, number: int) -> bool:
        return not self.parts


class FolderOutput(RenamedOutput):
    sink_kind = FolderSink

    def holds_data(self) -> bool:
        return any(Path(self.name).glob("part-*"))

    def _assemble(self, output_format: Format, pieces: Files, whole: Path) -> None:
        whole.mkdir()
        suffix = part_suffix(self.name, output_format)
        for number, of_one_file in enumerate(pieces):
            file = self._file(output_format, of_one_file)
            assemble(file, whole / part_name(number, suffix))
        self._threads.each(files.sync, list(whole.iterdir()))
        mark_finished(whole, output_format.spec.name)
        files.sync(whole)

    def install(self, whole: Path, path: Path) -> None:
        if is_taken := path.exists():
            earlier_output(path)
            shutil.copymode(path, whole)
        self._require_input_unchanged(path)
        if is_taken:
            _exchange(whole, path)
        else:
            whole.rename(path)
        files.sync(path.parent)


class _MountedFolder(FolderOutput):
    """It cannot be renamed, so its files are replaced. It has a _SUCCESS only when it is whole."""

    def install(self, whole: Path, path: Path) -> None:
        earlier = earlier_output(path)
        self._require_input_unchanged(path)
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
