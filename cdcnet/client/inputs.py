"""From what the user named to one run of records."""

import gzip
import os
import shutil
import stat
import sys
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from cdcnet import formats
from cdcnet.base.errors import BadRecordError, InputError, os_errors_as
from cdcnet.base.limits import MAX_INPUT_FILES, MIB
from cdcnet.formats.base import Format, InputFile, Options
from cdcnet.specs.records import Extent

STDIN = "-"
_GZIP_MAGIC = b"\x1f\x8b\x08"


@dataclass(frozen=True)
class Input:
    format: Format
    extents: list[Extent]
    labels: list[str]

    def locate(self, error: BadRecordError) -> InputError:
        """The same error, with the file and the line in place of the offset."""
        offset = error.offset
        for extent, label in zip(self.extents, self.labels, strict=True):
            if offset < extent.length:
                return InputError(
                    f"{label}, line {_line_at(extent.path, extent.offset + offset)}: {error}"
                )
            offset -= extent.length
        return InputError(str(error))


def _line_at(path: str, offset: int) -> int:
    feeds = returns = 0
    with open(path, "rb") as file:
        while chunk := file.read(min(MIB, offset - file.tell())):
            feeds, returns = feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
    return 1 + (feeds or returns)


def _expand(name: str) -> Iterator[str]:
    """A folder's files in order of name, without Hadoop's markers and hidden checksums."""
    if name == STDIN or not stat.S_ISDIR(os.stat(name).st_mode):
        yield name
        return
    for entry in sorted(os.listdir(name)):
        if not entry.startswith(("_", ".")):
            yield from _expand(os.path.join(name, entry))


def _format_name(names: Sequence[str], options: Options, fallback: str | None) -> str:
    found = {formats.format_by_extension(name) for name in names}
    name = options.format or (found.pop() if len(found) == 1 else None) or fallback
    if name is None:
        what = (
            "standard input" if names == [STDIN] else names[0] if len(names) == 1 else "the input"
        )
        raise InputError(f"cannot tell the format of {what}; give --format {formats.names()}")
    return name


def _spool(stream: BinaryIO | gzip.GzipFile, copy: Path) -> Path:
    with (
        os_errors_as(InputError, f"cannot copy the input to {copy.parent}"),
        copy.open("wb") as target,
    ):
        try:
            shutil.copyfileobj(stream, target, MIB)
        except gzip.BadGzipFile as error:
            raise zlib.error(error) from None
    return copy


def _regular_file(name: str, kind: type[Format], copy: Path) -> InputFile:
    """Pipes are copied and gzip is unpacked, as records are read out of order."""
    label = "standard input" if name == STDIN else name
    if name == STDIN:
        path = _spool(sys.stdin.buffer, copy)
    else:
        with open(name, "rb") as stream:
            status = os.fstat(stream.fileno())
            is_plain = stat.S_ISREG(status.st_mode) and status.st_size > 0
            path = Path(name).resolve() if is_plain else _spool(stream, copy)
    with path.open("rb") as stream:
        magic = stream.read(len(_GZIP_MAGIC))
    name_agrees = path == copy or name.lower().endswith(".gz")  # a pipe has none to disagree
    if magic == _GZIP_MAGIC and (name_agrees or not kind.starts_with_any_bytes):
        try:
            with gzip.open(path) as packed:
                path = _spool(packed, copy.with_suffix(".unpacked"))
        except (EOFError, zlib.error) as error:
            raise InputError(f"{label} is a damaged gzip file ({error}); copy it again") from None
        copy.unlink(missing_ok=True)
    return InputFile(label, path, path.stat().st_size)


def open_input(
    names: Sequence[str], options: Options, scratch: Path, fallback: str | None = None
) -> Input:
    """`fallback` is the format where neither the options nor the extensions give one."""
    with os_errors_as(InputError, "cannot read the input"):
        names = [file for name in names for file in _expand(name)]
        if len(names) > MAX_INPUT_FILES:
            raise InputError(
                f"{len(names):,} files are over the limit of {MAX_INPUT_FILES:,}; join some"
            )
        name = _format_name(names, options, fallback)
        kind = formats.format_class(name)
        options.refuse_all_but(name, kind.options)
        files = [_regular_file(file, kind, scratch / f"input-{n}") for n, file in enumerate(names)]
        spec, extents = kind.inspect(name, files, options, scratch)
    return Input(kind(kind(spec).ordered(options)), extents, [file.label for file in files])
