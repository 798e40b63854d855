"""Requests by which a job puts files into a worker's data folder, one copy at a time."""

from functools import partial

import trio

from cdcnet.base.errors import CdcError
from cdcnet.base.replica_files import ReplicaEncoder, StoredChunk
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.leases import Leases
from cdcnet.net.files import CHUNK_BYTES, Fetched, download, from_any_holder, resumable_chunk_bytes
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.dataset import StoredFile
from cdcnet.specs.fields import job_of

_CONCURRENT_PULLS = 8


class Writing:
    def __init__(self, node: Node, leases: Leases) -> None:
        self._node = node
        self._replicas = node.store.replicas
        self._leases = leases
        self.handlers: dict[type[Message], Handler] = {
            messages.Write: self._write,
            messages.TakeUpFiles: self._take_up,
            messages.Pull: self._pull,
            messages.DropFiles: self._drop,
            messages.Seal: self._seal,
        }

    async def _write(self, link: Link, request: messages.Write) -> None:
        chunk = StoredChunk(request.number, request.is_compressed, request.offset, request.body)
        self._node.traffic.add_body(request.folder, request.body)
        with self._leases.use(request.folder):
            await trio.to_thread.run_sync(self._replicas.write, request.folder, chunk)

    async def _take_up(self, link: Link, request: messages.TakeUpFiles) -> Message:
        take_up = partial(self._replicas.take_up, request.folder, request.dataset, request.key)
        with self._leases.use(request.folder):
            return messages.KeptFiles(await trio.to_thread.run_sync(take_up))

    async def _pull(self, link: Link, request: messages.Pull) -> None:
        waiting = iter(request.files)
        failures: dict[int, CdcError] = {}

        async def pull_some() -> None:
            for file in waiting:
                fetch = partial(self._fetch, request, file)
                await from_any_holder(self._node.mesh.link_to, file.holders, fetch, failures)

        with self._leases.use(request.target):
            async with trio.open_nursery() as nursery:
                for _ in range(_CONCURRENT_PULLS):
                    nursery.start_soon(pull_some)

    async def _fetch(self, request: messages.Pull, file: StoredFile, holder: Link) -> None:
        """The copy is stored compressed if it comes so."""
        encoder: ReplicaEncoder
        job = job_of(request.target)
        chunk_bytes = (
            resumable_chunk_bytes(file.size) if job in self._replicas.puts else CHUNK_BYTES
        )
        if file.number in request.continued and await self._continue(
            request, file, holder, chunk_bytes
        ):
            return

        def keep(fetched: Fetched) -> None:
            nonlocal encoder
            if not fetched.offset:
                # An earlier try may have left some.
                self._replicas.drop(request.target, file.number)
                encoder = ReplicaEncoder(file.number, may_compress=bool(fetched.blocks))
            chunks = encoder.add(fetched.plain, fetched.blocks)
            for chunk in chunks + (encoder.finish() if encoder.size == file.size else []):
                self._replicas.write(request.target, chunk)

        await download(holder, request.source, file, keep, request.compress, job, chunk_bytes)

    async def _continue(
        self, request: messages.Pull, file: StoredFile, holder: Link, chunk_bytes: int
    ) -> bool:
        """Append the rest of the holder's replica. Returns whether that has made a good copy."""
        target, number, replicas = request.target, file.number, self._replicas
        offset = await trio.to_thread.run_sync(replicas.stored_bytes, target, number)
        while True:
            read = messages.Read(request.source, number, offset, chunk_bytes, "raw", job_of(target))
            chunk = await holder.call(read, messages.Chunk)
            if not chunk.body:
                break
            stored = StoredChunk(number, chunk.is_compressed, offset, chunk.body)
            await trio.to_thread.run_sync(replicas.write, target, stored)
            offset += len(chunk.body)
        check_cancelled = trio.from_thread.check_cancelled
        return await trio.to_thread.run_sync(replicas.is_intact, target, file, check_cancelled)

    async def _drop(self, link: Link, request: messages.DropFiles) -> None:
        def drop() -> None:
            for number in request.files:
                self._replicas.drop(request.folder, number)

        with self._leases.use(request.folder):
            await trio.to_thread.run_sync(drop)

    async def _seal(self, link: Link, request: messages.Seal) -> None:
        with self._leases.use(request.source):
            await trio.to_thread.run_sync(
                self._replicas.seal, request.source, request.target, request.dataset
            )
