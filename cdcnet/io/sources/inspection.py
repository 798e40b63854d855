"""One host's look at its splits: from those to a format, and to files with their records."""

import dataclasses
import os
import secrets
import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

from msgspec.structs import replace

from cdcnet import formats
from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import BadRecordError, InputError, JobError, ReplicaError, os_errors_as
from cdcnet.base.limits import CLIENT_SPOOL_BYTES, MIB
from cdcnet.base.scratch import Resources
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.base.units import show_size
from cdcnet.formats import compression
from cdcnet.formats.base import Excerpt, Format, InputFile
from cdcnet.formats.pieces import HeldFiles
from cdcnet.formats.readers import FileReader, Reader, find_extent
from cdcnet.io.storage import Storage
from cdcnet.model.fields import CLIENT
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import Extent
from cdcnet.model.splits import Inspection, Split

if TYPE_CHECKING:
    from cdcnet.io.sources.splits import SplitSource


_KEYED_PIECE_BYTES = 2 * MIB


class Copy(NamedTuple):
    split: Split
    span: range
    path: Path  # This file exists.
    offset: int  # The span goes here in it.


@dataclass(frozen=True)
class Inspected:
    format: Format | None  # There is none if no record starts in any of the splits.
    extents: list[Extent]  # Each split has one.
    labels: list[str]
    compressions: Sequence[str] = ()
    notes: Sequence[str] = ()
    header: bytes | None = None  # The whole file has this, where its excerpt has another.
    copied_bytes: int = 0

    def locate(self, offset: int) -> str:
        if not (self.extents and self.format):
            return "the input"
        index, offset = find_extent(self.extents, offset)
        return f"{self.labels[index]}, {self.format.describe_position(self.extents[index], offset)}"

    def findings(
        self, keys: ReadOptions | None = None, threads: Threads = ONE_THREAD
    ) -> Inspection:
        """It also weighs the `keys`. The client finds out what is wrong with any that it lacks."""
        lengths, evidence = [extent.length for extent in self.extents], []
        if not (found := self.format):
            return Inspection(lengths)
        if keys and keys.by:
            with suppress(InputError), FileReader(self.extents) as reader:
                evidence = formats.open_format(found.ordered(keys)).weigh_keys(reader, threads)
        return Inspection(
            lengths,
            found.spec if self.header is None else replace(found.spec, header=self.header),
            next((len(extent.suffix) for extent in reversed(self.extents) if extent.length), 0),
            list(self.compressions),
            [*self.notes, *found.notes_on_storing],
            evidence,
        )


def is_stream(split: Split) -> bool:
    """A pipe, standard input or a file of /proc has no size, and may go on after its end."""
    return split.hosts == (CLIENT,) and not split.size


def inspect(
    source: "SplitSource", splits: Sequence[Split], storage: Storage, resources: Resources
) -> Inspected:
    """The source's options name the format. The extents last for as long as the resources."""
    name, extents = source.options.format or "", [Extent("", 0)] * len(splits)
    kind, labels = formats.format_class(name), [source.label(one, storage) for one in splits]
    with os_errors_as(InputError, f"cannot read the input{storage.where}"):
        excerpts = {
            n: one for n, split in enumerate(splits) if (one := _excerpt(source, split, storage))
        }
        if splits and not excerpts:
            return Inspected(None, extents, labels)
        for number in filter(lambda number: splits[number].start, excerpts):
            labels[number] += f" less its records before byte {excerpts[number].span.start}"
        paths, copies = _paths(source, splits, excerpts, storage, resources)
        files = {n: InputFile(labels[n], path, path.stat().st_size) for n, path in paths.items()}
        unpacked = resources.threads.each(
            lambda n: _unpacked(files[n], is_stream(splits[n]), kind, resources), files
        )
        try:
            found, theirs = kind.inspect(
                name, [one for one, _ in unpacked], source.options, resources
            )
        except ReplicaError:
            source.require_versions(splits, storage)  # It knows the file by the user's name.
            raise
        header = None
        for (number, excerpt), extent in zip(excerpts.items(), theirs, strict=True):
            extents[number], split, path = extent, splits[number], paths[number]
            is_as_copied = extent.path == str(path)
            if excerpt != Excerpt(range(split.size)):
                if not (is_as_copied and found.has_read(excerpt, extent)):
                    raise InputError(
                        f"{labels[number]} reads otherwise than the start of that file"
                    )
                # An array's header counts its rows, so an excerpt has another than its file.
                if not (number or split.start) and excerpt.before == found.spec.header != b"":
                    with source.open_split(split, storage) as reader:
                        header = bytes(reader.read(0, excerpt.span.start))
            if not is_as_copied and (number in copies or is_stream(split)):
                path.unlink()  # It has been unpacked or converted, and only takes room.
        watched = [one for one in splits if one.hosts and not is_stream(one)]
        source.require_versions(watched, storage)
        notes = _check_partitions(found, splits, extents)
    compressions = sorted({packed for _, packed in unpacked if packed})
    copied_bytes = sum(len(one.span) for one in copies.values())
    inspected = Inspected(found, extents, labels, compressions, notes, header, copied_bytes)
    if source.checks_records and found.concatenates_parts and not found.record_bytes:
        try:
            with FileReader(extents) as reader:
                deque(keyed_pieces(found, reader, resources, found.checked), maxlen=0)
        except BadRecordError as error:
            raise error.located(inspected.locate(error.offset)) from None
    return inspected


def _excerpt(source: "SplitSource", split: Split, storage: Storage) -> Excerpt | None:
    """The first split stands for a file that cannot be divided, and the others have nothing."""
    whole, name, found = Excerpt(range(split.size)), source.options.format or "", None
    if split.siblings == 1:
        return whole
    with source.open_split(split, storage) as file:
        if not compression.by_magic(bytes(file.read(0, compression.MAGIC_BYTES))):
            found = formats.format_class(name).excerpt(name, file, split, source.options)
    if not split.start:
        return found or whole
    return found if found and found.span else None


def _paths(
    source: "SplitSource",
    splits: Sequence[Split],
    excerpts: Mapping[int, Excerpt],
    storage: Storage,
    resources: Resources,
) -> tuple[dict[int, Path], dict[int, Copy]]:
    """A file for each excerpt, and which of those are copies."""
    own = source.in_place(splits, storage, resources)
    paths, copies = {number: path for number in excerpts if (path := own[number])}, {}
    if lacking := {number: one for number, one in excerpts.items() if number not in paths}:
        folder = Path(tempfile.mkdtemp(dir=resources.scratch))
        size, free = sum(len(one.span) for one in lacking.values()), shutil.disk_usage(folder).free
        if size > free:
            raise JobError(
                f"not enough disk space on {os.uname().nodename}: the copy of the input needs "
                f"{show_size(size)} in {resources.scratch.parent}, and {show_size(free)} is free",
                "free some, or "
                + ("`cdcctl rm` a dataset" if storage.where else "name another with --temp-dir"),
            )
        failure = JobError if storage.where else InputError
        with os_errors_as(failure, f"cannot copy the input to {resources.scratch}{storage.where}"):
            for number, (span, before, after) in lacking.items():
                paths[number] = path = folder / str(number)
                with path.open("wb") as file:
                    file.write(before)
                    file.seek(len(before) + len(span))
                    file.write(after)
                copies[number] = Copy(splits[number], span, path, len(before))
            source.copy(list(copies.values()), storage)
    return dict(sorted(paths.items())), copies


def saved(chunks: Iterable[bytes], resources: Resources) -> Path:
    """A new file in the scratch folder."""
    path = resources.scratch / f"input-{secrets.token_hex(8)}"
    with (
        os_errors_as(InputError, f"cannot copy the input to {path.parent}"),
        path.open("wb") as file,
    ):
        for chunk in chunks:
            resources.threads.check_wanted()
            file.write(chunk)
    return path


def _unpacked(
    file: InputFile, was_pipe: bool, kind: type[Format], resources: Resources
) -> tuple[InputFile, str | None]:
    """Also the name of the compression that it had."""
    with file.path.open("rb") as stream:
        packed = compression.of_file(file.label, stream.read(compression.MAGIC_BYTES))
        # A pipe has no name to disagree.
        name_agrees = was_pipe or packed is compression.by_extension(file.label)
        if not packed or (kind.starts_with_any_bytes and not name_agrees):
            return file, None
        stream.seek(0)
        path = saved(packed.unpack(stream, file.label), resources)
    return dataclasses.replace(file, path=path, size=path.stat().st_size), packed.name


def _check_partitions(
    found: Format, splits: Sequence[Split], extents: Sequence[Extent]
) -> list[str]:
    """Hive keeps a column in the names of its folders, and an output has no such folders."""
    notes = []
    for split, extent in zip(splits, extents, strict=True):
        for folder in split.partitions if extent.length else ():
            column = unquote(folder.partition("=")[0])
            if not found.is_table:
                notes.append(
                    f"folders such as {folder} add no column, so the output does not keep them"
                )
            elif not found.has_column(column, extent):
                raise InputError(
                    f"{split.name} is in Hive's partition {folder}, and the column {column!r} "
                    "would be lost",
                    "sort one partition at a time, or write that column into the files",
                )
    return notes[:1]


def keyed_pieces(
    records: Format, reader: Reader, resources: Resources, keyed: Callable[[Buffer], Buffer]
) -> Iterator[Buffer]:
    """All the records, as a job would map them. Raises BadRecordError where that would."""
    everything = range(reader.size)
    usual_step = ceil(_KEYED_PIECE_BYTES / records.expansion_of(reader.size))
    position, step = 0, usual_step
    with closing(resources.spool(CLIENT_SPOOL_BYTES)) as spool:
        pieces = records.piece_reader(reader, HeldFiles([everything], spool, resources.threads))
        while wanted := everything[position : position + step]:
            pieces.prepare([wanted], lambda: None)
            try:
                raw = pieces.read(wanted, everything, memoryview(bytearray(len(wanted))))
                if wanted.stop == everything.stop and not raw:
                    raise BadRecordError("the input ends inside this record", 0)
                yield keyed(pieces.decode(position, raw))
            except BadRecordError as error:
                raise error.moved(position + error.offset) from None
            position, step = position + len(raw), usual_step if raw else 2 * step
