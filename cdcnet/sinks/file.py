"""One regular file. It is put together beside its path, and then renamed to it."""

import os
import re
import shutil
from itertools import chain
from pathlib import Path

from cdcnet.base import files, machine
from cdcnet.base.errors import InputError
from cdcnet.base.scratch import Resources
from cdcnet.formats.base import Format
from cdcnet.sinks.assembly import assemble
from cdcnet.sinks.staged import (
    Files,
    RenamedOutput,
    StagedOutput,
    StagedSink,
    opening_output,
    staging_in,
)
from cdcnet.specs.options import Options

_IS_A_DESCRIPTOR = re.compile("/dev/(std|fd/)")


class FileSink(StagedSink, frozen=True):
    kind = "file"

    @classmethod
    def claims(cls, given: object, options: Options) -> bool:
        """A device, a pipe or an open descriptor cannot be replaced, so it is no such file."""
        if not isinstance(given, str):
            return False
        is_regular = os.path.isfile(given) and not _IS_A_DESCRIPTOR.match(given)
        return is_regular or not os.path.exists(given)

    @classmethod
    def open_staged(cls, given: object, parts: int | None, resources: Resources) -> StagedOutput:
        name, path = str(given), Path(str(given))
        with opening_output():
            if path.exists() and machine.is_mount_point(path):
                raise InputError(
                    f"{name} is a mount point, so it cannot be replaced in one step; mount its "
                    "folder instead, or leave out -o and redirect the output to it"
                )
            return FileOutput(name, staging_in(path.resolve().parent, resources), resources)

    def becomes_output(self, number: int) -> bool:
        return number == 0  # The other parts are copied to its end.


class FileOutput(RenamedOutput):
    sink_kind = FileSink
    is_one_file = True

    def holds_data(self) -> bool:
        return os.path.isfile(self.name) and os.path.getsize(self.name) > 0

    def _assemble(self, output_format: Format, pieces: Files, whole: Path) -> None:
        assemble(self._file(output_format, list(chain(*pieces))), whole)
        files.sync(whole)

    def install(self, whole: Path, path: Path) -> None:
        if path.exists():
            shutil.copymode(path, whole)
        self._require_input_unchanged(path)
        whole.replace(path)
        files.sync(path.parent)
