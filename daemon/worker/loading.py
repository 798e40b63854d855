"""A worker makes replicas from a source: shared files, generated records, or scattered ones."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
import trio

from cdcnet.base.errors import BadRecordError, JobError
from cdcnet.base.limits import MIB
from cdcnet.base.replica_files import ReplicaEncoder
from cdcnet.base.storage import Storage
from cdcnet.base.threads import ONE_THREAD, Threads, at_low_priority
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.leases import Leases
from cdcnet.daemon.worker.scattered_reader import ScatteredReader
from cdcnet.formats import open_format
from cdcnet.formats.base import Format
from cdcnet.formats.pieces import HeldFiles
from cdcnet.formats.readers import Reader, SomeExtents, sample_compression
from cdcnet.net import files
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.sources import unpack_source
from cdcnet.sources.cutting import cut_input
from cdcnet.specs.fields import job_of
from cdcnet.specs.records import LongRecords

_SPOOL_BYTES = 16 * MIB


@dataclass(frozen=True)
class _OpenSource:
    local: Reader  # It can read only what is on this worker.
    whole: Reader
    format: Format


class Loading:
    def __init__(self, node: Node, leases: Leases, storage: Storage) -> None:
        self._node = node
        self._replicas = node.store.replicas
        self._leases = leases
        self._storage = storage
        self._sources: dict[str, _OpenSource] = {}  # Each is for the files of one folder.
        self._served: dict[str, Reader] = {}  # Peers read these, which are no replicas.
        self.handlers: dict[type[Message], Handler] = {
            messages.OpenSource: self._open,
            messages.CutSource: self._cut,
            messages.CutSharedInput: self._cut_shared,
            messages.LoadFiles: self._load,
            messages.Read: self._read,
        }

    async def _open(self, link: Link, request: messages.OpenSource) -> None:
        folder = request.folder

        def release() -> None:
            if request.read_as and request.serves_peers:
                self._served.pop(request.read_as, None)
            if source := self._sources.pop(folder, None):
                source.local.close()

        def open_source() -> None:
            records = open_format(request.format)
            whole = local = unpack_source(request.source).open(self._storage)
            if request.read_as:
                whole = ScatteredReader(
                    local, self._node, request.homes, request.read_as, job_of(folder)
                )
                if request.serves_peers:
                    self._served[request.read_as] = local
            self._sources[folder] = _OpenSource(local, whole, records)

        with self._leases.use(folder):
            self._leases.at_end(folder, release)
            await trio.to_thread.run_sync(open_source)

    def _source(self, folder: str) -> _OpenSource:
        if folder not in self._sources:
            raise JobError(f"{self._node.config.label} has no open source for {folder}")
        return self._sources[folder]

    async def _cut(self, link: Link, request: messages.CutSource) -> Message:
        def cut() -> messages.InputCut:
            source, cuts, longest, total = self._source(request.folder), [], 0, 0
            runs = [SomeExtents(source.whole, first, end) for first, end, _ in request.runs]
            for run, (_, _, positions) in zip(runs, request.runs, strict=True):
                targets = np.array([run.position, *positions, run.position + run.size], np.int64)
                try:
                    found, long_records = source.format.of_files.divide(run, targets - run.position)
                except BadRecordError as error:
                    raise BadRecordError(str(error), run.position + error.offset) from None
                cuts += (run.position + found[1:-1]).tolist()
                longest = max(longest, long_records.longest_bytes)
                total += long_records.total_bytes
                trio.from_thread.check_cancelled()
            compression = sample_compression(max(runs, key=lambda run: run.size))
            return messages.InputCut(cuts, LongRecords(longest, total), compression)

        with self._leases.use(request.folder):
            return await trio.to_thread.run_sync(cut)

    async def _cut_shared(self, link: Link, request: messages.CutSharedInput) -> Message:
        def cut() -> messages.InputCut:
            with unpack_source(request.source).open(self._storage) as reader:
                reader.check_unchanged()
                return cut_input(reader, open_format(request.format), request.need)

        return await trio.to_thread.run_sync(cut, abandon_on_cancel=True)

    async def _load(self, link: Link, request: messages.LoadFiles) -> Message:
        def load() -> messages.FilesWritten:
            source, encoders = self._source(request.folder), []
            if isinstance(source.whole, ScatteredReader):
                source.whole.may_compress = request.compress
            spans = [range(start, end) for _, start, end in request.files]
            with (
                closing(self._replicas.spool(_SPOOL_BYTES)) as spool,
                Threads(self._node.config.threads, self._node.thread_limit) as threads,
            ):
                held = HeldFiles(spans, spool, ONE_THREAD)
                pieces = source.format.piece_reader(source.whole, held)
                for span, (number, _, _) in zip(spans, request.files, strict=True):
                    encoders.append(ReplicaEncoder(number, request.compress, threads))
                    for chunk in encoders[-1].encode(pieces.export(span)):
                        self._leases.checkpoint(request.folder)
                        self._replicas.write(request.folder, chunk)
            source.whole.check_unchanged()
            return messages.FilesWritten(
                [one.hash for one in encoders], [one.size for one in encoders]
            )

        with self._leases.use(request.folder):
            return await trio.to_thread.run_sync(at_low_priority, load)

    async def _read(self, link: Link, request: messages.Read) -> Message | None:
        chunk = await self._chunk(link, request)
        assert isinstance(chunk, messages.Chunk)
        self._node.traffic.add_body(request.job or "", chunk.body)
        return chunk

    async def _chunk(self, link: Link, request: messages.Read) -> Message | None:
        if (reader := self._served.get(request.folder)) is None:
            return await self._node.store_service.handlers[messages.Read](link, request)

        def read() -> messages.Chunk:
            extent = SomeExtents(reader, request.number, request.number + 1)
            plain = extent.read(request.offset, request.length)
            reader.check_unchanged()
            return files.chunk_of(plain, request)

        with self._leases.use(request.folder):
            return await trio.to_thread.run_sync(read)
