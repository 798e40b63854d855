"""Inputs whose records are whole files: those of a folder, or those in WebDataset's tar shards.

Both become a table, which is then read as any other.
"""

import os
import re
import tarfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import xxhash
from msgspec.structs import replace

from cdcnet.base.errors import InputError, from_os, os_errors_as
from cdcnet.base.limits import MAX_RECORD_BYTES, MIB
from cdcnet.formats.parquet import ParquetInspector, require_pyarrow
from cdcnet.formats.readers import version_of
from cdcnet.io.s3 import urls
from cdcnet.io.sources.base import Context, Given, Input, Source
from cdcnet.io.sources.folders import SPLITS, STDIN, require_one_split
from cdcnet.io.sources.names import paths_among
from cdcnet.io.sources.table import AsParquet
from cdcnet.model.fields import DATASET_PREFIX

FORMATS = ("files", "webdataset")
_KEY = "__key__"
_LITTER = {"Thumbs.db", "desktop.ini", "__MACOSX"}
_SHARD = re.compile(r"\.(tar(\.\w+)?|tgz)$")
_ROOM_FOR_NAMES = 16 * 1024
_BATCH_BYTES = 8 * MIB
_CELL_BYTES = 100  # A cell takes about so many more as an object of Python's.

Row = dict[str, str | bytes]


class Members(NamedTuple):
    """What the user gave with one of these formats."""

    names: list[str]


class MemberSource(Source, Given, frozen=True):
    kind = "members"

    @classmethod
    def claims(cls, given: object) -> bool:
        return isinstance(given, Members)

    @classmethod
    def paths_in(cls, given: Any) -> list[str]:
        return paths_among(given.names)

    @classmethod
    def open_input(cls, given: Any, context: Context) -> Input:
        require_pyarrow()
        options, names = context.options.reading, given.names
        options.refuse_all_but(options.format or "", ParquetInspector.options)
        with os_errors_as(InputError, "cannot read the input"):
            for path, size, _ in _listed(names, options.format):
                if options.format == "files":
                    _require_short(path, size)
            if options.format == "files":
                texts, blobs, rows = ["path", "label"], ["bytes"], _files(names)
            else:
                extensions = {key for sample in _samples(names, False) for key in sample} - {_KEY}
                texts, blobs, rows = [_KEY], sorted(extensions), _samples(names, True)
        table = _table([texts[0], *blobs, *texts[1:]], texts, rows)
        found = AsParquet(table, context.reading(replace(options, format=None)), is_streamed=True)
        found.names = names
        return found


def version_of_all(names: Sequence[str], format_name: str | None) -> str:
    digest = xxhash.xxh3_64()
    for facts in _listed(names, format_name):
        digest.update(ascii(facts).encode())
    return digest.hexdigest()


def _listed(names: Sequence[str], format_name: str | None) -> Iterator[tuple[str, int, str]]:
    """Each file's path, size and version."""
    for name in names:
        if name == STDIN or urls.is_url(name) or name.startswith(DATASET_PREFIX):
            raise InputError(
                f"--format {format_name} takes files on this host, and {name} is none",
                "copy them here, and add to a dataset with --append",
            )
        if os.path.isdir(name):
            folders = [one.name for one in os.scandir(name) if one.is_dir()]
            require_one_split(name, [f"{name}/{one}/" for one in folders if one.lower() in SPLITS])
        is_empty = True
        for path in _paths([name], format_name):
            if not (version := version_of(status := os.stat(path))):
                raise InputError(f"{path} is no regular file", "move it away")
            is_empty = False
            yield path, status.st_size, version
        if is_empty:
            raise InputError(f"the folder {name} holds no such files", "check that it is mounted")


def _paths(names: Iterable[str], format_name: str | None) -> Iterator[str]:
    """They come in order of name, and are never all in memory."""

    def under(folder: str) -> Iterator[str]:
        entries = sorted((one.name, one.is_dir()) for one in os.scandir(folder))
        for name, is_folder in entries:
            if _is_litter(name):
                continue
            if is_folder:
                yield from under(os.path.join(folder, name))
            elif format_name == "files" or _SHARD.search(name):
                yield os.path.join(folder, name)

    for name in names:
        yield from under(name) if os.path.isdir(name) else [name]


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name in _LITTER


def _text(path: str) -> str:
    return os.fsencode(path).decode(errors="backslashreplace")


def _require_short(label: str, size: int) -> None:
    if size > MAX_RECORD_BYTES - _ROOM_FOR_NAMES:
        raise InputError(
            f"{label} is over the limit of {MAX_RECORD_BYTES >> 20} MiB for a record",
            "split it, or move it away",
        )


def _files(names: Sequence[str]) -> Iterator[Row]:
    """Paths count from the folder that was given, or from the one that has all that were."""
    whole = list(map(os.path.abspath, names))
    top = os.path.commonpath(whole)
    skipped = len(os.path.join(top if os.path.isdir(top) else os.path.dirname(top), ""))
    for path in _paths(whole, "files"):
        with os_errors_as(InputError, "cannot read the input"), open(path, "rb", 0) as file:
            name, data = _text(path[skipped:]), file.read()
        yield {"path": name, "bytes": data, "label": name.rpartition("/")[0]}


def _samples(names: Sequence[str], reads: bool) -> Iterator[Row]:
    """Neighbours in a shard whose names agree up to the first dot are one sample."""
    for path in _paths(names, "webdataset"):
        sample: Row = {}
        for name, size, data in _members(path, reads):
            folder, slash, base = _text(name).removeprefix("./").rpartition("/")
            stem, dot, extension = base.partition(".")
            if not (stem and dot) or _is_litter(folder.partition("/")[0]):
                continue
            if sample.get(_KEY) != (key := folder + slash + stem):
                yield from [sample] if sample else []
                sample, total = {_KEY: key}, 0
            if extension.lower() in sample:
                raise InputError(f"{path} has {name} twice in one sample", "write that shard again")
            sample[extension.lower()], total = data, total + size
            _require_short(f"the sample {key} of {path}", total)
        yield from [sample] if sample else []


def _members(path: str, reads: bool) -> Iterator[tuple[str, int, bytes]]:
    try:
        with tarfile.open(path) as shard:
            for member in shard:
                if member.isfile() or member.islnk():
                    file = shard.extractfile(member) if reads else None
                    yield member.name, member.size, file.read() if file else b""
            # The library stops without a word at a header that is damaged or missing.
            assert shard.fileobj
            shard.fileobj.seek(shard.offset)
            if shard.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it has no end")
            while rest := shard.fileobj.read(MIB):  # A compressor's checksum comes last.
                if rest.strip(b"\0"):
                    raise InputError(f"{path} has more after its end", "give joined shards apart")
    except (tarfile.TarError, EOFError, KeyError, zlib.error, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise from_os(error, InputError) from None
        raise InputError(
            f"{path} is truncated, damaged or no tar file ({str(error).splitlines()[0]:.80})",
            "copy it again",
        ) from None


def _table(columns: Sequence[str], texts: Sequence[str], rows: Iterator[Row]) -> object:
    import pyarrow as pa

    schema = pa.schema((name, pa.string() if name in texts else pa.binary()) for name in columns)

    def batches() -> Iterator[pa.RecordBatch]:
        waiting, size = [], 0
        for row in rows:
            waiting.append(row)
            if (size := size + sum(map(len, row.values())) + _CELL_BYTES * len(row)) > _BATCH_BYTES:
                yield pa.RecordBatch.from_pylist(waiting, schema)
                waiting, size = [], 0
        yield pa.RecordBatch.from_pylist(waiting, schema)

    return pa.RecordBatchReader.from_batches(schema, batches())
