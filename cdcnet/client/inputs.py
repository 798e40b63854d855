"""From what the user named to one run of records."""

import os
import stat
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote

from cdcnet import formats
from cdcnet.base.errors import BadRecordError, InputError, os_errors_as
from cdcnet.base.limits import MIB
from cdcnet.client.folders import STDIN, Listing, list_input
from cdcnet.client.originals import Originals
from cdcnet.client.output_folders import format_of_parts
from cdcnet.formats import compression
from cdcnet.formats.base import Format, InputFile, ReadOptions, Resources
from cdcnet.formats.extents import find_extent
from cdcnet.specs.records import Extent


@dataclass(frozen=True)
class Input:
    format: Format
    extents: list[Extent]
    labels: list[str]
    resources: Resources
    compressions: Sequence[str] = ()
    layout_notes: Sequence[str] = ()
    empty_folders: Sequence[str] = ()
    originals: Originals = field(default_factory=Originals)

    @property
    def read_as(self) -> str:
        unpacked = f"; unpacked from {' and '.join(self.compressions)}" if self.compressions else ""
        return self.format.read_as + unpacked

    @property
    def notes(self) -> list[str]:
        return [*self.format.notes, *self.layout_notes]

    def refuse_to_replace(self, output: str, holds_data: Callable[[], bool]) -> None:
        """A folder with nothing in it is more often a volume that is not mounted than an input."""
        if self.empty_folders and holds_data():
            raise InputError(
                f"the folder {self.empty_folders[0]} holds no files, so {output} is left as it is; "
                "check that the folder is mounted, or remove the output first"
            )

    def locate(self, error: BadRecordError) -> InputError:
        """The same error, with the file and the line in place of the offset."""
        if not self.extents:
            return InputError(str(error))
        index, offset = find_extent(self.extents, error.offset)
        position = self.format.describe_position(self.extents[index], offset)
        return InputError(f"{self.labels[index]}, {position}: {error}")


def _format_name(names: Sequence[str], options: ReadOptions, fallback: str | None) -> str:
    name = options.format or formats.format_of_all(names)
    if not name and fallback in (None, formats.STORED_BY_DEFAULT):
        name = format_of_parts(names)
    if name := name or fallback:
        return name
    what = "standard input" if names == [STDIN] else names[0] if len(names) == 1 else "the input"
    kinds = Counter(map(formats.format_by_extension, names))
    if len(kinds) > 1:
        usual = next(kind for kind, _ in kinds.most_common() if kind)
        odd = next(name for name in names if formats.format_by_extension(name) != usual)
        raise InputError(
            f"cannot tell the format of the input, as {odd} is not {usual} by its name; name the "
            f"files without it, or give --format {formats.names()}"
        )
    raise InputError(f"cannot tell the format of {what}; give --format {formats.names()}")


def _check_partitions(found: Format, listing: Listing, extents: Sequence[Extent]) -> list[str]:
    """Hive keeps a column in the names of its folders, and an output has no such folders."""
    notes = []
    for file, folders, extent in zip(listing.files, listing.partitions, extents, strict=True):
        for folder in folders if extent.length else ():
            column = unquote(folder.partition("=")[0])
            if not found.is_table:
                notes.append(
                    f"folders such as {folder} add no column, so the output does not keep them"
                )
            elif not found.has_column(column, extent):
                raise InputError(
                    f"{file} is in Hive's partition {folder}, and the column {column!r} would be "
                    "lost; sort one partition at a time, or write that column into the files"
                )
    return notes[:1]


def _copy(chunks: Iterable[bytes], copy: Path, resources: Resources) -> Path:
    with (
        os_errors_as(InputError, f"cannot copy the input to {copy.parent}"),
        copy.open("wb") as target,
    ):
        for chunk in chunks:
            resources.threads.check_wanted()
            target.write(chunk)
    return copy


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    return iter(partial(stream.read, MIB), b"")


def _regular_file(name: str, copy: Path, resources: Resources) -> InputFile:
    """Pipes are copied, as records are read out of order."""
    if name == STDIN:
        label, path = "standard input", _copy(_chunks(sys.stdin.buffer), copy, resources)
    else:
        with open(name, "rb") as stream:
            status = os.fstat(stream.fileno())
            is_plain = stat.S_ISREG(status.st_mode) and status.st_size > 0
            label = name.removeprefix(f"{resources.scratch}{os.sep}")  # a dataset's copy
            path = Path(name).resolve() if is_plain else _copy(_chunks(stream), copy, resources)
    return InputFile(label, path, path.stat().st_size)


def _unpacked(
    file: InputFile, kind: type[Format], copy: Path, resources: Resources
) -> tuple[InputFile, str | None]:
    """Also the name of the compression that it had."""
    with file.path.open("rb") as stream:
        packed = compression.of_file(file.label, stream.read(compression.MAGIC_BYTES))
        # A pipe has no name to disagree.
        name_agrees = file.path == copy or packed is compression.by_extension(file.label)
        if not packed or (kind.starts_with_any_bytes and not name_agrees):
            return file, None
        stream.seek(0)
        path = _copy(packed.unpack(stream, file.label), copy.with_suffix(".unpacked"), resources)
    copy.unlink(missing_ok=True)
    return replace(file, path=path, size=path.stat().st_size), packed.name


def open_input(
    named: Sequence[str], options: ReadOptions, resources: Resources, fallback: str | None = None
) -> Input:
    """`fallback` is the format where neither the options nor the extensions give one."""
    with os_errors_as(InputError, "cannot read the input"):
        listing = list_input(named, options.format)
        names = listing.files
        originals = Originals(named, names)
        name = _format_name(names, options, fallback)
        kind = formats.format_class(name)
        options.refuse_all_but(name, kind.options)
        copies = [resources.scratch / f"input-{number}" for number in range(len(names))]
        # Not in threads, where a pipe that stays open could not be interrupted.
        files = [
            _regular_file(file, copy, resources) for file, copy in zip(names, copies, strict=True)
        ]
        unpacked = resources.threads.each(
            lambda number: _unpacked(files[number], kind, copies[number], resources),
            range(len(files)),
        )
        found, extents = kind.inspect(name, [file for file, _ in unpacked], options, resources)
        notes = listing.notes + _check_partitions(found, listing, extents)
    compressions = sorted({packed for _, packed in unpacked if packed})
    labels = [file.label for file in files]
    return Input(
        found, extents, labels, resources, compressions, notes, listing.empty_folders, originals
    )
