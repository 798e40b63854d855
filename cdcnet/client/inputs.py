"""From what the user named to one run of records."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from typing import BinaryIO

from cdcnet import formats
from cdcnet.base.errors import BadRecordError, InputError, os_errors_as
from cdcnet.base.limits import MAX_INPUT_FILES, MIB
from cdcnet.formats import compression
from cdcnet.formats.base import Format, InputFile, Options, Workbench
from cdcnet.formats.extents import find_extent
from cdcnet.specs.records import Extent

STDIN = "-"


@dataclass(frozen=True)
class Input:
    format: Format
    extents: list[Extent]
    labels: list[str]
    bench: Workbench
    compressions: Sequence[str] = ()
    partition: str | None = None  # one of Hive's folders

    @property
    def read_as(self) -> str:
        unpacked = f"; unpacked from {' and '.join(self.compressions)}" if self.compressions else ""
        return self.format.read_as + unpacked

    @property
    def notes(self) -> list[str]:
        lost = f"folders such as {self.partition} add no column, so the output does not keep them"
        return self.format.notes + ([lost] if self.partition else [])

    def locate(self, error: BadRecordError) -> InputError:
        """The same error, with the file and the line in place of the offset."""
        if not self.extents:
            return InputError(str(error))
        index, offset = find_extent(self.extents, error.offset)
        place = self.format.place(self.extents[index], offset)
        return InputError(f"{self.labels[index]}, {place}: {error}")


def _expand(name: str) -> Iterator[str]:
    """A folder's files in order of name, without Hadoop's markers and hidden checksums."""
    if name == STDIN or not stat.S_ISDIR(os.stat(name).st_mode):
        yield name
        return
    for entry in sorted(os.listdir(name)):
        if not entry.startswith(("_", ".")):
            yield from _expand(os.path.join(name, entry))


def _partitions(named: Sequence[str], files: Sequence[str]) -> list[tuple[str, ...]]:
    """Each file's KEY=VALUE folders, but for those that are in every path that the user gave."""

    def folders(path: str) -> list[str]:
        return [part for part in PurePath(path).parts if "=" in part.strip("=")]

    shared = set.intersection(*(set(folders(name)) for name in named)) if named else set()
    return [
        tuple(part for part in folders(os.path.dirname(file)) if part not in shared)
        for file in files
    ]


def _format_name(names: Sequence[str], options: Options, fallback: str | None) -> str:
    name = options.format or formats.format_of_all(names) or fallback
    if name is None:
        what = (
            "standard input" if names == [STDIN] else names[0] if len(names) == 1 else "the input"
        )
        raise InputError(f"cannot tell the format of {what}; give --format {formats.names()}")
    return name


def _copy(chunks: Iterable[bytes], copy: Path, bench: Workbench) -> Path:
    with (
        os_errors_as(InputError, f"cannot copy the input to {copy.parent}"),
        copy.open("wb") as target,
    ):
        for chunk in chunks:
            bench.threads.check_wanted()
            target.write(chunk)
    return copy


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    return iter(partial(stream.read, MIB), b"")


def _regular_file(name: str, copy: Path, bench: Workbench) -> InputFile:
    """Pipes are copied, as records are read out of order."""
    if name == STDIN:
        label, path = "standard input", _copy(_chunks(sys.stdin.buffer), copy, bench)
    else:
        with open(name, "rb") as stream:
            status = os.fstat(stream.fileno())
            is_plain = stat.S_ISREG(status.st_mode) and status.st_size > 0
            label = name.removeprefix(f"{bench.scratch}{os.sep}")  # a dataset's copy
            path = Path(name).resolve() if is_plain else _copy(_chunks(stream), copy, bench)
    return InputFile(label, path, path.stat().st_size)


def _unpacked(
    file: InputFile, kind: type[Format], copy: Path, bench: Workbench
) -> tuple[InputFile, str | None]:
    """Also the name of the compression that it had."""
    with file.path.open("rb") as stream:
        packed = compression.of_file(file.label, stream.read(compression.MAGIC_BYTES))
        # A pipe has no name to disagree.
        name_agrees = file.path == copy or packed is compression.by_extension(file.label)
        if not packed or (kind.starts_with_any_bytes and not name_agrees):
            return file, None
        stream.seek(0)
        path = _copy(packed.unpack(stream, file.label), copy.with_suffix(".unpacked"), bench)
    copy.unlink(missing_ok=True)
    return replace(file, path=path, size=path.stat().st_size), packed.name


def open_input(
    named: Sequence[str], options: Options, bench: Workbench, fallback: str | None = None
) -> Input:
    """`fallback` is the format where neither the options nor the extensions give one."""
    with os_errors_as(InputError, "cannot read the input"):
        names = [file for name in named for file in _expand(name)]
        if len(names) > MAX_INPUT_FILES:
            raise InputError(
                f"{len(names):,} files are over the limit of {MAX_INPUT_FILES:,}; join some"
            )
        name = _format_name(names, options, fallback)
        kind = formats.format_class(name)
        options.refuse_all_but(name, kind.options)
        copies = [bench.scratch / f"input-{number}" for number in range(len(names))]
        # Not in threads, where a pipe that stays open could not be interrupted.
        files = [
            replace(_regular_file(file, copy, bench), partitions=partitions)
            for file, copy, partitions in zip(names, copies, _partitions(named, names), strict=True)
        ]
        unpacked = bench.threads.each(
            lambda number: _unpacked(files[number], kind, copies[number], bench), range(len(files))
        )
        found, extents = kind.inspect(name, [file for file, _ in unpacked], options, bench)
    compressions = sorted({packed for _, packed in unpacked if packed})
    partition = next((folder for file in files for folder in file.partitions), None)
    return Input(found, extents, [file.label for file in files], bench, compressions, partition)
