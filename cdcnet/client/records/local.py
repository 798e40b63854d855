"""Records that need no daemon: those of an array, and those of files."""

import mmap
import os
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from cdcnet import formats
from cdcnet.base.arrays import Ints, starts_of
from cdcnet.base.errors import BadRecordError, InputError, os_errors_as
from cdcnet.base.files import open_for_reading
from cdcnet.base.scratch import open_resources
from cdcnet.base.text import warn
from cdcnet.base.version import VERSION
from cdcnet.client.records.views import Numbered
from cdcnet.io import indexed, sources
from cdcnet.io.cache import Append, Cache
from cdcnet.io.indexed import IndexedFiles, Picked
from cdcnet.io.s3 import urls
from cdcnet.io.sources import members
from cdcnet.io.sources.array import ArraySource
from cdcnet.io.sources.base import Context, OwnInput
from cdcnet.io.sources.files import NamedFiles
from cdcnet.io.sources.folders import STDIN
from cdcnet.io.sources.inspection import is_stream
from cdcnet.io.storage import OWN_FILES
from cdcnet.model.options import Options, ReadOptions
from cdcnet.model.reading import Fingerprint, Segment, digest_of, sampled
from cdcnet.model.records import FormatSpec


def _fingerprint(records: Numbered) -> Fingerprint:
    return Fingerprint.of(records.size, records.start(sampled(records.size))().hashes())


class InArray(Numbered):
    label = "an array"

    def __init__(self, array: NDArray[Any], columns: Sequence[str]) -> None:
        with open_resources() as resources:
            # A put of it would check the same, and that of no rows copies nothing.
            none = array[:0] if array.ndim else array
            codec = ArraySource.open_input(none, Context(Options(), resources)).codec
        self._array, self._columns = array, columns
        self.size, self.batching = len(array), codec.batching(columns)
        self._row_bytes = codec.record_bytes
        self.fingerprint = _fingerprint(self)

    def __reduce__(self) -> tuple[object, ...]:
        """A memory map is made again, as pickling it would copy its file."""
        array = whole = self._array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        is_mapped = isinstance(whole, np.memmap) and isinstance(whole.base, mmap.mmap)
        if not (
            isinstance(whole, np.memmap) and is_mapped and whole.filename and whole.mode != "c"
        ):
            return InArray, (array, self._columns)
        offset = whole.offset + array.ctypes.data - whole.ctypes.data
        return _mapped, (
            whole.filename,
            (array.shape, array.dtype),
            offset,
            array.strides,
            self._columns,
        )

    def start(self, numbers: Ints) -> Callable[[], Picked]:
        def pick() -> Picked:
            rows = np.ascontiguousarray(np.asarray(self._array)[numbers])
            return Picked(
                rows.reshape(-1).view(np.uint8), np.arange(len(numbers) + 1) * self._row_bytes
            )

        return pick


def _mapped(
    path: str, kind: tuple[Any, Any], offset: int, strides: tuple[int, ...], columns: Sequence[str]
) -> InArray:
    return InArray(np.ndarray(*kind, np.memmap(path, mode="r"), offset, strides), columns)


class _Prepared(msgspec.Struct):
    """The cache has one entry for a whole input."""

    format: FormatSpec
    segments: list[tuple[Segment, str]]  # Each has the path of its file.
    notes: list[str]


class InFiles(Numbered):
    _own_files: Collection[str] = ()  # Any other path that the input has is of a temporary copy.

    def __init__(
        self,
        names: Sequence[str],
        options: ReadOptions,
        columns: Sequence[str],
        expected: Fingerprint | None = None,
    ) -> None:
        self._names = [urls.absolute(name) if name != STDIN else name for name in names]
        self._options = replace(options, wants_order=False, numbers_records=True)
        self._columns, self.label = columns, " ".join(self._names[:3])
        with os_errors_as(InputError, f"cannot read {self.label}"):
            self._cache, self._key = Cache.of_user(), digest_of(self._names, self._options, columns)
            self._entry = f"{self._key}-{digest_of(VERSION, self._versions())}"
            entry, prepared = self._cache.open(self._entry, self._prepare, _Prepared)
            codec, self.batching = indexed.picking(formats.open_codec(prepared.format), columns)
            self._files = files = IndexedFiles(len(prepared.segments), codec.record_bytes)
            files.own(entry)
            indexed.most_open_files()
            for number, (segment, path) in enumerate(prepared.segments):
                data = entry if segment.is_copy else files.own(open_for_reading(path))
                files.add(number, segment, data, entry)
        self._paths = [path for _, path in prepared.segments]
        self._starts = starts_of(np.array([one.records for one, _ in prepared.segments], np.int64))
        self.size = int(self._starts[-1])
        self.fingerprint = _fingerprint(self)
        if not expected:
            warn(prepared.notes)
        elif expected != self.fingerprint:
            raise _changed(self.label)

    def __reduce__(self) -> tuple[object, ...]:
        return InFiles, (self._names, self._options, self._columns, self.fingerprint)

    def start(self, numbers: Ints) -> Callable[[], Picked]:
        return partial(self._pick, numbers)

    def _pick(self, numbers: Ints) -> Picked:
        files = self._starts.searchsorted(numbers, "right") - 1
        picked, failed = self._files.read(files, numbers - self._starts[files])
        if len(failed):
            self._cache.drop(self._entry)
            raise _changed(self._paths[files[failed[0]]] or f"the cache of {self.label}")
        return picked

    def _versions(self) -> object:
        if self._options.format in members.FORMATS:
            return members.version_of_all(self._names, self._options.format)
        splits = (
            NamedFiles(0, names=self._names, options=self._options).list_splits(OWN_FILES).splits
        )
        for split in (one for one in splits if is_stream(one) and not os.path.isfile(one.name)):
            raise InputError(
                f"{split.name} is a stream, which can be read only once", "save it as a file"
            )
        self._own_files = {os.path.realpath(split.name) for split in splits}
        return [split[:2] for split in splits]

    def _prepare(self, append: Append) -> _Prepared:
        self._cache.drop(self._key)  # Those are of earlier versions of the files.
        with open_resources() as resources:
            given = sources.as_meant(self._names, options := Options(self._options))
            found = sources.kind_for(given).open_input(given, Context(options, resources))
            assert isinstance(found, OwnInput)
            codec, batching = indexed.picking(found.codec, self._columns)
            segments, check = [], resources.threads.check_wanted
            with found.open() as reader:
                plain = [
                    one for one in reader.extents if one.path in self._own_files and not one.packing
                ]
                plain.sort(key=lambda extent: -extent.size)
                in_place = {extent.path for extent in plain[: indexed.most_open_files()]}
                for number, extent in enumerate(reader.extents):
                    copies = extent.path not in in_place
                    if codec.record_bytes and not copies:
                        segment = Segment(
                            extent.length // codec.record_bytes, -1, False, extent.offset
                        )
                    else:
                        try:
                            segment = indexed.prepare(
                                codec, batching, reader, number, append, copies, check
                            )
                        except BadRecordError as error:
                            raise found.locate(error) from None
                    segments.append((segment, "" if segment.is_copy else extent.path))
            return _Prepared(found.codec.spec, segments, found.notes)


def _changed(what: str) -> InputError:
    return InputError(f"{what} has changed since its records were opened", "open them again")
