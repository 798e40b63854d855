"""A format's file as the parts of an upload, which one host sends or several share.

S3 wants every part but the last to have 5 MiB, so a part may take bytes from several workers.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import IO, NamedTuple

from cdcnet.base.errors import JobError
from cdcnet.base.limits import (
    MAX_UPLOAD_PART_BYTES,
    MAX_UPLOAD_PARTS,
    MIB,
    MIN_UPLOAD_PART_BYTES,
)
from cdcnet.base.ranges import JoinedRanges
from cdcnet.base.scratch import Resources
from cdcnet.base.units import show_size
from cdcnet.formats.base import Format
from cdcnet.formats.parts import Part, bytes_of
from cdcnet.s3 import uploads
from cdcnet.s3.store import ObjectStore
from cdcnet.sinks.assembly import file_of, packing_for
from cdcnet.specs.objects import Upload

Item = bytes | Part
_USUAL_PART_BYTES = 8 * MIB
_MOST_CUTS = MAX_UPLOAD_PARTS // 2 - 1  # Each of the two ways to cut may make so many parts.
_MOST_GROWTH = 4  # A file in UTF-32 is so many times larger than its records.
_PARTS_AT_ONCE = 8


def _size_of(item: Item) -> int:
    return item.size if isinstance(item, Part) else len(item)


def _slice(item: Item, offsets: range) -> Item:
    if isinstance(item, Part):
        return replace(item, start=item.start + offsets.start, size=len(offsets), is_last=False)
    return item[offsets.start : offsets.stop]


def _usual_part_bytes(total: int) -> int:
    usual = max(_USUAL_PART_BYTES, -(-total // _MOST_CUTS))
    if 2 * usual > MAX_UPLOAD_PART_BYTES:
        raise JobError(f"{show_size(total)} is too much for one object; write a prefix instead")
    return usual


def cut(file: Iterable[Item]) -> list[list[Item]]:
    """Parts end where an item does, if that is allowed, so that few bytes have to move first."""
    items = [item for item in file if _size_of(item)]
    joined = JoinedRanges(range(_size_of(item)) for item in items)
    usual = _usual_part_bytes(len(joined))
    least = max(MIN_UPLOAD_PART_BYTES, -(-len(joined) // _MOST_CUTS))
    cuts, end = [0], 0
    for item in items:
        end += _size_of(item)
        start, size = cuts[-1], end - cuts[-1]
        if size >= least or end == len(joined):
            count = max(1, size // usual)
            cuts += [start + size * number // count for number in range(1, count + 1)]
    return [
        [_slice(items[index], offsets) for index, offsets in joined.overlaps(start, stop)]
        for start, stop in pairwise(cuts)
    ] or [[]]


def _cut_stream(chunks: Iterator[bytes], most_bytes: int) -> Iterator[Iterator[bytes]]:
    """Each part must be read before the next is asked for."""
    usual, chunks = _usual_part_bytes(most_bytes), filter(None, chunks)
    ahead = next(chunks, b"")

    def part() -> Iterator[bytes]:
        nonlocal ahead
        size = 0
        while ahead and size < usual:
            yield ahead
            size, ahead = size + len(ahead), next(chunks, b"")

    yield part()
    while ahead:
        yield part()


class Sent(NamedTuple):
    counts: list[int]  # Each object has so many parts in all. It is 0 where that is not known here.
    etags: list[list[tuple[int, str]]]  # Each object has the parts that were sent, by number.
    size: int


class PartSender:
    def __init__(
        self,
        store: ObjectStore,
        resources: Resources,
        name: str,
        output_format: Format,
        is_own: Callable[[Part | None], bool] = lambda _: True,
    ) -> None:
        """It sends an upload's part if the largest range in that `is_own`. None stands for none."""
        self._store = store
        self._resources = resources
        self._name = name
        self._format = output_format
        self._is_own = is_own

    def send(self, objects: Sequence[tuple[Upload, Sequence[Part]]]) -> Sent:
        counts, etags = [0] * len(objects), [list[tuple[int, str]]() for _ in objects]
        unsent: set[IO[bytes]] = set()

        def own_parts() -> Iterator[tuple[int, int, IO[bytes]]]:
            for index, (_, parts) in enumerate(objects):
                for number, data in enumerate(self._upload_parts(parts), 1):
                    counts[index] = number
                    if data is not None:
                        # A retry reads it again, and memory would grow with the object.
                        file = tempfile.TemporaryFile(dir=self._resources.scratch)  # noqa: SIM115
                        unsent.add(file)
                        for chunk in data:
                            self._store.check_wanted()
                            file.write(chunk)
                        yield index, number, file

        def send_one(part: tuple[int, int, IO[bytes]]) -> int:
            index, number, file = part
            with file:
                size = file.tell()
                etag = uploads.send_part(self._store, objects[index][0], number, file)
            unsent.remove(file)
            etags[index].append((number, etag))
            return size

        try:
            return Sent(counts, etags, sum(self._store.each(send_one, own_parts(), _PARTS_AT_ONCE)))
        finally:
            for file in unsent:
                file.close()

    def _upload_parts(self, parts: Sequence[Part]) -> Iterator[Iterator[bytes] | None]:
        """The bytes of each, or None where another host sends it."""
        name, records = self._name, self._format
        if records.copies_parts and not packing_for(name, records, parts):
            for items in cut(records.file(parts)):
                ranges = [item for item in items if isinstance(item, Part)]
                yield bytes_of(iter(items)) if self._has_largest(ranges or parts) else None
        elif self._has_largest(parts):  # No size is known ahead, so one host makes all of it.
            file = bytes_of(file_of(name, records, parts, self._resources.threads))
            yield from _cut_stream(file, _MOST_GROWTH * sum(part.size for part in parts))

    def _has_largest(self, parts: Sequence[Part]) -> bool:
        return self._is_own(max(parts, key=_size_of, default=None))


def with_etags(
    started: Sequence[Upload], sent: Iterable[tuple[Sequence[int], Sent]]
) -> list[Upload]:
    """Each host's result comes with the indices of its objects. S3 would not notice a gap."""
    counts, etags = [0] * len(started), [list[tuple[int, str]]() for _ in started]
    for indices, one in sent:
        for index, count, some in zip(indices, one.counts, one.etags, strict=True):
            counts[index] = max(counts[index], count)
            etags[index] += some
    finished = []
    for upload, count, some in zip(started, counts, etags, strict=True):
        if not count or sorted(number for number, _ in some) != list(range(1, count + 1)):
            raise JobError(
                f"verification failed: some part of {upload.url} was not sent exactly once, so "
                "nothing was committed; install the same versions on all hosts"
            )
        finished.append(upload._replace(etags=tuple(etag for _, etag in sorted(some))))
    return finished
