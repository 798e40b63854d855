"""Objects divided among the workers, and one worker's splits as files on its own disk."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import msgspec

from cdcnet import formats
from cdcnet.base.errors import InputError, JobError, os_errors_as
from cdcnet.base.limits import MIB
from cdcnet.base.scratch import Resources
from cdcnet.base.storage import Storage
from cdcnet.formats import compression
from cdcnet.formats.base import Excerpt, InputFile
from cdcnet.s3.downloads import Download, download, require_room
from cdcnet.s3.store import ObjectStore
from cdcnet.sources.folders import Listing
from cdcnet.sources.inspection import InspectedFiles, inspect_listed, remove_unused
from cdcnet.sources.object_tree import ObjectReader
from cdcnet.specs.objects import ListedObject, Split, SplitGroup
from cdcnet.specs.records import FormatSpec

# A split reads its object's header and a little past its ends, which should stay a few percent.
_LEAST_GROUP_BYTES = 4 * MIB
_LEAST_SPLIT_BYTES = MIB
_REQUEST_BYTES = 64 * 1024  # Asking for one more object takes as long as reading so many.


def divide(
    objects: Sequence[ListedObject], partitions: Sequence[tuple[str, ...]], workers: int
) -> list[list[Split]]:
    """Returns up to one run of splits for each worker, with about equal work in each."""
    total = sum(one.size + _REQUEST_BYTES for one in objects)
    count = max(1, min(workers, total // _LEAST_GROUP_BYTES))
    targets = [total * number // count for number in range(1, count)]
    groups: list[list[Split]] = [[] for _ in range(count)]
    start = 0
    for listed, folders in zip(objects, partitions, strict=True):
        stop = start + listed.size + _REQUEST_BYTES
        first, last = bisect_left(targets, start), bisect_left(targets, stop)
        cuts = [0, *(_cut_near(listed, at - start) for at in targets[first:last]), listed.size]
        spans = {n: ends for n, ends in enumerate(pairwise(cuts), first) if ends[0] < ends[1]}
        for number, ends in (spans or {first: (0, 0)}).items():
            groups[number].append(Split(listed, *ends, max(len(spans), 1), folders))
        start = stop
    return [group for group in groups if group]


def _cut_near(listed: ListedObject, position: int) -> int:
    is_inside = _LEAST_SPLIT_BYTES <= position <= listed.size - _LEAST_SPLIT_BYTES
    if is_inside and not compression.by_extension(listed.url):
        return position
    return 0 if position < listed.size / 2 else listed.size


class FetchedGroup(NamedTuple):
    files: InspectedFiles | None  # There are none if no record starts in any of the splits.
    lengths: list[int]  # Each split has so many bytes of records.
    spec: FormatSpec | None


class _Wanted(NamedTuple):
    number: int  # It counts the group's splits.
    split: Split
    excerpt: Excerpt

    @property
    def is_whole(self) -> bool:
        return self.excerpt == Excerpt(range(self.split.listed.size))

    @property
    def label(self) -> str:
        url = self.split.listed.url
        start = self.excerpt.span.start
        return f"{url} less its records before byte {start}" if self.split.start else url


def _excerpt(store: ObjectStore, group: SplitGroup, split: Split) -> Excerpt | None:
    """The first split stands for an object that cannot be divided, and the others have nothing."""
    whole, name = Excerpt(range(split.listed.size)), group.options.format or ""
    if split.siblings == 1:
        return whole
    file, found = ObjectReader(store, split.listed), None
    if not compression.by_magic(bytes(file.read(0, compression.MAGIC_BYTES))):
        found = formats.format_class(name).excerpt(name, file, split, group.options)
    if not split.start:
        return found or whole
    return found if found and found.span else None


def _files_of(
    store: ObjectStore, wanted: Sequence[_Wanted], resources: Resources
) -> list[InputFile]:
    size = sum(len(one.excerpt.span) for one in wanted)
    require_room(resources.scratch, size, "`cdcctl rm` a dataset")
    files, downloads = [], []
    for number, split, (span, before, after) in wanted:
        path = resources.scratch / f"split-{number}"
        with path.open("wb") as file:
            file.write(before)
            file.seek(len(before) + len(span))
            file.write(after)
        downloads.append(Download(split.listed, span, path, len(before)))
    download(store, downloads)
    for one, (_, _, path, _) in zip(wanted, downloads, strict=True):
        files.append(InputFile(one.label, path, path.stat().st_size))
    return files


def _inspected(
    store: ObjectStore, group: SplitGroup, wanted: Sequence[_Wanted], resources: Resources
) -> InspectedFiles:
    files = _files_of(store, wanted, resources)
    names, partitions = zip(*((s.listed.url, s.partitions) for _, s, _ in wanted), strict=True)
    found = inspect_listed(
        group.options.format or "",
        Listing(list(names), list(partitions), [], []),
        [(file, False) for file in files],
        group.options,
        resources,
    )
    for one, file, extent in zip(wanted, files, found.extents, strict=True):
        is_as_fetched = extent.path == str(file.path)
        if not (one.is_whole or (is_as_fetched and found.format.has_read(one.excerpt, extent))):
            raise InputError(f"{one.label} reads otherwise than the start of that object")
    remove_unused(files, found.extents)
    return found


def _with_own_header(store: ObjectStore, first: _Wanted, spec: FormatSpec) -> FormatSpec:
    """An array's header counts its rows, so an excerpt has another than its object."""
    span, before, _ = first.excerpt
    if first.split.start or not before or spec.header != before:
        return spec
    header = ObjectReader(store, first.split.listed).read(0, span.start)
    return msgspec.structs.replace(spec, header=bytes(header))


@contextmanager
def _fetched(storage: Storage, group: SplitGroup) -> Iterator[FetchedGroup]:
    store, lengths = ObjectStore(storage), [0] * len(group.splits)
    with storage.resources() as resources:
        with os_errors_as(JobError, f"cannot copy the input{storage.where}"):
            wanted = [
                _Wanted(number, split, excerpt)
                for number, split in enumerate(group.splits)
                if (excerpt := _excerpt(store, group, split))
            ]
            found = _inspected(store, group, wanted, resources) if wanted else None
        for one, extent in zip(wanted, found.extents if found else (), strict=True):
            lengths[one.number] = extent.length
        spec = _with_own_header(store, wanted[0], found.format.spec) if found else None
        yield FetchedGroup(found, lengths, spec)


def hold(storage: Storage, group: SplitGroup) -> AbstractContextManager[FetchedGroup]:
    """The splits are fetched only if nothing else on this worker holds them."""
    return storage.held(group.key, partial(_fetched, storage, group))
