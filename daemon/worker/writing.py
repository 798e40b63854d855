"""Requests by which a job puts files into a worker's data folder."""

from contextlib import closing
from functools import partial

import trio
import xxhash

from cdcnet.base.arrays import view_of
from cdcnet.base.errors import CdcError
from cdcnet.base.limits import MIB
from cdcnet.base.storage import Storage
from cdcnet.base.threads import ONE_THREAD
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.leases import Leases
from cdcnet.formats import open_format
from cdcnet.formats.pieces import HeldFiles, PieceReader
from cdcnet.net.files import download_from_any
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.sinks.base import ReplicaWriter
from cdcnet.sources import unpack_source
from cdcnet.specs.dataset import StoredFile

_CONCURRENT_PULLS = 8
_LOADING_SPOOL_BYTES = 16 * MIB


class Writing:
    def __init__(self, node: Node, leases: Leases, storage: Storage) -> None:
        self._storage = storage
        self._node = node
        self._replicas = node.store.replicas
        self._leases = leases
        self.handlers: dict[type[Message], Handler] = {
            messages.Write: self._write,
            messages.LoadFiles: self._load,
            messages.Pull: self._pull,
            messages.Seal: self._seal,
        }

    async def _write(self, link: Link, request: messages.Write) -> None:
        with self._leases.use(request.folder):
            await trio.to_thread.run_sync(
                self._replicas.write, request.folder, request.number, request.body, request.offset
            )

    async def _load(self, link: Link, request: messages.LoadFiles) -> Message:
        def load_all() -> messages.FilesWritten:
            spans = [range(start, end) for _, start, end in request.files]
            with (
                unpack_source(request.source).open(self._storage) as reader,
                closing(self._replicas.spool(_LOADING_SPOOL_BYTES)) as spool,
            ):
                held = HeldFiles(spans, spool, ONE_THREAD)
                pieces = open_format(request.format).piece_reader(reader, held)
                loaded = [
                    self._load_file(pieces, span, request.folder, number)
                    for span, (number, _, _) in zip(spans, request.files, strict=True)
                ]
                reader.check_unchanged()
            return messages.FilesWritten([one.hash for one in loaded], [one.size for one in loaded])

        with self._leases.use(request.folder):
            return await trio.to_thread.run_sync(load_all)

    def _load_file(self, pieces: PieceReader, span: range, folder: str, number: int) -> StoredFile:
        digest, size = xxhash.xxh3_64(), 0
        with closing(ReplicaWriter(self._storage, folder, number)) as writer:
            for chunk in pieces.export(span):
                trio.from_thread.check_cancelled()
                writer.write(chunk, size)
                digest.update(view_of(chunk))
                size += len(chunk)
        return StoredFile(number, size, digest.intdigest())

    async def _pull(self, link: Link, request: messages.Pull) -> None:
        waiting = iter(request.files)
        failures: dict[int, CdcError] = {}

        async def pull_some() -> None:
            for file in waiting:
                write = partial(self._replicas.write, request.target, file.number)
                await download_from_any(
                    self._node.mesh.link_to, request.source, file, write, failures
                )

        with self._leases.use(request.target):
            async with trio.open_nursery() as nursery:
                for _ in range(_CONCURRENT_PULLS):
                    nursery.start_soon(pull_some)

    async def _seal(self, link: Link, request: messages.Seal) -> None:
        with self._leases.use(request.source):
            await trio.to_thread.run_sync(
                self._replicas.seal, request.source, request.target, request.dataset
            )
