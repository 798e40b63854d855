"""What a node answers to those who read its replicas' records by number."""

import os
import threading
import time
import weakref
from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np
import trio

from cdcnet import formats
from cdcnet.base.arrays import Ints
from cdcnet.base.errors import ProtocolError, ReplicaError, os_errors_as
from cdcnet.base.files import open_for_reading
from cdcnet.base.threads import ONE_THREAD, Result
from cdcnet.base.version import VERSION
from cdcnet.daemon.store.store import Store
from cdcnet.engine.counting import count_records
from cdcnet.formats.pieces import HeldFiles
from cdcnet.io import indexed
from cdcnet.io.cache import Append
from cdcnet.io.indexed import IndexedFiles, Picked
from cdcnet.io.sources.replicas import ReplicaReader
from cdcnet.model.dataset import StoredFile
from cdcnet.model.reading import Segment, StoredColumns, digest_of
from cdcnet.model.records import Extent, FormatSpec
from cdcnet.net.descriptors import DescriptorServer
from cdcnet.net.ranges import chunk_of
from cdcnet.proto import messages, services

_MOST_THREADS = 8  # Those that wait for a file must leave threads for other work on the disk.
_IDLE_S = 120  # The cache cannot give up the entries of a dataset while they are open.


class _OpenDataset:
    def __init__(self, store: Store, of: StoredColumns) -> None:
        self._store, self._of = store, of
        self._stored = (contents := store.contents_of(of.folder)).files
        codec = formats.open_codec(formats.unordered(contents.format))
        self._codec, self._batching = indexed.picking(codec, of.columns)
        self.files = IndexedFiles(len(self._stored), codec.record_bytes, may_map=False)
        self.segments: dict[int, Segment] = {}
        self._opening = threading.Lock()
        self.used_at = time.monotonic()

    def open(self, numbers: Ints) -> None:
        """A file whose replica is missing or corrupt stays closed."""
        if numbers.size and not 0 <= numbers.min() <= numbers.max() < len(self._stored):
            raise ProtocolError("the client asked for a file that its dataset lacks")
        for number in np.unique(numbers[~self.files.is_open[numbers]]).tolist():
            with self._opening, suppress(ReplicaError):
                if not self.files.is_open[number]:
                    self._open(number)

    def read(self, files: Ints, rows: Ints) -> tuple[Picked, Ints]:
        """What fails is prepared anew, as the damage may be the cache's."""
        self.open(files)
        picked, failed = self.files.read(files, rows)
        if not len(damaged := np.unique(files[failed][self.files.is_open[files[failed]]])):
            return picked, failed
        self.files.forget(damaged)
        for number in damaged.tolist():
            self._store.cache.drop(self._key(number))
        self.open(damaged)
        return self.files.read(files, rows)

    def _key(self, number: int) -> str:
        columns = self._of.columns if self._codec.spec.projection else ()
        return f"{self._of.folder}-{number}-{digest_of(VERSION, columns)}"

    def _open(self, number: int) -> None:
        replicas, file = self._store.replicas, self._stored[number]
        path, check = replicas.path(self._of.folder, number), trio.from_thread.check_cancelled

        def prepare(append: Append) -> Segment:
            if not replicas.is_intact(self._of.folder, file, check):
                raise ReplicaError(f"its replica of file {number} is corrupt")
            with ReplicaReader([Extent(path, file.size)]) as reader:
                return indexed.prepare(
                    self._codec, self._batching, reader, 0, append, not os.path.exists(path), check
                )

        entry, segment = self._store.cache.open(self._key(number), prepare, Segment)
        self.files.own(entry)
        try:
            data = entry if segment.is_copy else self.files.own(open_for_reading(path))
        except FileNotFoundError:  # It is lost, or a repair has stored it compressed.
            self._store.cache.drop(self._key(number))
        else:
            self.segments[number] = segment
            self.files.add(number, segment, data, entry)


class RecordPicking(services.Picking):
    def __init__(
        self,
        label: str,
        store: Store,
        descriptors: DescriptorServer,
        on_disk: Callable[[Callable[[], Any]], Awaitable[Any]],
    ) -> None:
        self._label, self._store = label, store
        self._descriptors = descriptors
        self._on_disk = on_disk
        self._turns = trio.Semaphore(_MOST_THREADS)
        self._open: dict[StoredColumns, _OpenDataset] = {}
        self._most_descriptors = 2 * indexed.most_open_files()

    def release(self, folders: Collection[str] = ()) -> None:
        """Close these datasets, and those that no one has asked for of late."""
        since = time.monotonic() - _IDLE_S
        for of, one in list(self._open.items()):
            if one.used_at < since or of.folder in folders:
                self._open.pop(of, None)

    async def _with(self, of: StoredColumns, work: Callable[[_OpenDataset], Result]) -> Result:
        def open_and_work() -> Result:
            if (
                sum(one.files.descriptors for one in list(self._open.values()))
                > self._most_descriptors
            ):
                self._open.clear()
            dataset = self._open.get(of) or self._open.setdefault(of, _OpenDataset(self._store, of))
            dataset.used_at = time.monotonic()
            with os_errors_as(ReplicaError, f"{self._label} cannot prepare its records"):
                return work(dataset)

        self.release()
        async with self._turns:
            result: Result = await self._on_disk(open_and_work)
        return result

    async def count_records(
        self, folder: str, records: FormatSpec, files: list[StoredFile]
    ) -> list[int | None]:
        opened, check_cancelled = (
            formats.open_codec(formats.unordered(records)),
            trio.from_thread.check_cancelled,
        )

        def count(file: StoredFile) -> int | None:
            if not self._store.replicas.is_intact(folder, file, check_cancelled):
                return None
            extent = Extent(self._store.replicas.path(folder, file.number), file.size)
            with ReplicaReader([extent]) as reader, closing(self._store.replicas.spool(0)) as spool:
                held = HeldFiles([range(file.size)], spool, ONE_THREAD)
                pieces = opened.piece_reader(reader, held)
                return count_records(opened, pieces, range(file.size), check_cancelled)

        counts: list[int | None] = await self._on_disk(lambda: list(map(count, files)))
        return counts

    async def share_records(
        self, of: StoredColumns, files: list[int]
    ) -> tuple[bytes, bytes, list[Segment | None]]:
        def open_all(dataset: _OpenDataset) -> _OpenDataset:
            dataset.open(np.array(files, np.int64))
            return dataset

        dataset = await self._with(of, open_all)
        shared = [number for number in files if dataset.files.is_open[number]]
        descriptors = [one for number in shared for one in dataset.files.descriptors_of(number)]
        alive = weakref.ref(dataset)  # An offer that is never taken up must not keep them open.

        @contextmanager
        def opened() -> Iterator[list[int]]:
            kept = alive()
            yield descriptors if kept else []

        segments = {number: dataset.segments[number] for number in shared}
        return *self._descriptors.offer(opened), list(map(segments.get, files))

    async def read_records(
        self, of: StoredColumns, files: bytes, rows: bytes, compress: bool
    ) -> messages.Chunk:
        if len(files) != len(rows) or len(rows) % 8:
            raise ProtocolError("the client asked for parts of a record's number")

        def read(dataset: _OpenDataset) -> messages.Chunk:
            (data, starts), failed = dataset.read(
                *(np.frombuffer(one, "<i8") for one in (files, rows))
            )
            if len(failed):
                data = data[:0]
            lengths = np.diff(starts).astype("<i8") * bool(not len(failed))
            lengths[failed] = -1
            return chunk_of(
                b"".join([lengths.data, data.data]), "if_it_pays" if compress else "none"
            )

        return await self._with(of, read)

    async def hash_records(
        self, of: StoredColumns, files: list[int], rows: list[int]
    ) -> list[int | None]:
        def hashes(dataset: _OpenDataset) -> list[int | None]:
            picked, failed = dataset.read(np.array(files, np.int64), np.array(rows, np.int64))
            return [None if place in failed else one for place, one in enumerate(picked.hashes())]

        return await self._with(of, hashes)
