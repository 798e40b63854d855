"""Requests by which a job puts files into a worker's data folder."""

import os
from functools import partial

import trio
import xxhash

from cdcnet.base.errors import NodeLostError, ReplicaError, first_error
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.leases import Leases
from cdcnet.formats import open_generator
from cdcnet.net.files import download
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.dataset import StoredFile

_CONCURRENT_PULLS = 8


class Writing:
    def __init__(self, node: Node, leases: Leases) -> None:
        self._node = node
        self._replicas = node.store.replicas
        self._leases = leases
        self.handlers: dict[type[Message], Handler] = {
            messages.Write: self._write,
            messages.Generate: self._generate,
            messages.Pull: self._pull,
            messages.Seal: self._seal,
        }

    async def _write(self, link: Link, request: messages.Write) -> None:
        with self._leases.use(request.folder):
            await trio.to_thread.run_sync(
                self._replicas.write, request.folder, request.number, request.body, request.offset
            )

    async def _generate(self, link: Link, request: messages.Generate) -> Message:
        generator = open_generator(request.format)

        def write(number: int, start: int, end: int) -> int:
            digest, offset = xxhash.xxh3_64(), 0
            descriptor, path = self._replicas.create(request.folder, number)
            try:
                for chunk in generator.generate(request.seed, start, end):
                    trio.from_thread.check_cancelled()
                    self._replicas.write_at(descriptor, chunk, offset, path)
                    digest.update(chunk.data)
                    offset += len(chunk)
            finally:
                os.close(descriptor)
            return digest.intdigest()

        with self._leases.use(request.folder):
            hashes = await trio.to_thread.run_sync(lambda: [write(*file) for file in request.files])
        return messages.Hashes(hashes)

    async def _pull(self, link: Link, request: messages.Pull) -> None:
        waiting = iter(request.files)

        async def pull_some() -> None:
            for file in waiting:
                await self._pull_file(request, file)

        with self._leases.use(request.target):
            async with trio.open_nursery() as nursery:
                for _ in range(_CONCURRENT_PULLS):
                    nursery.start_soon(pull_some)

    async def _pull_file(self, request: messages.Pull, file: StoredFile) -> None:
        write = partial(self._replicas.write, request.target, file.number)
        for holder in file.holders:
            try:
                with first_error():
                    link = await self._node.mesh.link_to(holder)
                    return await download(link, request.source, file, write)
            except (NodeLostError, ReplicaError):
                if holder == file.holders[-1]:
                    raise

    async def _seal(self, link: Link, request: messages.Seal) -> None:
        with self._leases.use(request.source):
            await trio.to_thread.run_sync(
                self._replicas.seal, request.source, request.target, request.dataset
            )
