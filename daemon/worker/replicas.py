"""Requests that write, copy, read and check the files in a worker's data folder."""

import os
from functools import partial

import trio
import xxhash

from cdcnet.base import files
from cdcnet.base.errors import NodeLostError, ReplicaError, explain, first_error
from cdcnet.daemon.node import Node
from cdcnet.daemon.store import file_name
from cdcnet.daemon.worker.leases import Leases
from cdcnet.formats import open_generator
from cdcnet.net.files import download
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.dataset import StoredFile

_CONCURRENT_PULLS = 8


class Replicas:
    def __init__(self, node: Node, leases: Leases) -> None:
        self._node = node
        self._store = node.store
        self._leases = leases
        self.handlers: dict[type[Message], Handler] = {
            messages.Write: self._write,
            messages.Read: self._read,
            messages.Generate: self._generate,
            messages.Pull: self._pull,
            messages.Inventory: self._inventory,
            messages.Seal: self._seal,
            messages.ListManifests: self._list_manifests,
            messages.GetManifest: self._get_manifest,
            messages.Adopt: self._adopt,
            messages.Prune: self._prune,
        }

    async def _write(self, link: Link, request: messages.Write) -> None:
        with self._leases.use(request.folder):
            await trio.to_thread.run_sync(
                self._store.write, request.folder, request.number, request.body, request.offset
            )

    async def _read(self, link: Link, request: messages.Read) -> Message:
        def read() -> bytes:
            with (self._store.folder(request.folder) / file_name(request.number)).open(
                "rb"
            ) as file:
                return os.pread(file.fileno(), request.length, request.offset)

        try:
            return messages.Chunk(body=memoryview(await trio.to_thread.run_sync(read)))
        except OSError as error:
            raise ReplicaError(f"{self._node.config.label}: {explain(error)}") from None

    async def _generate(self, link: Link, request: messages.Generate) -> Message:
        generator = open_generator(request.format)

        def write(number: int, start: int, end: int) -> int:
            digest, offset = xxhash.xxh3_64(), 0
            descriptor, path = self._store.create(request.folder, number)
            try:
                for chunk in generator.generate(request.seed, start, end):
                    trio.from_thread.check_cancelled()
                    files.write_at(descriptor, chunk, offset, path)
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
        write = partial(self._store.write, request.target, file.number)
        for holder in file.holders:
            try:
                with first_error():
                    link = await self._node.mesh.link_to(holder)
                    return await download(link, request.source, file, write)
            except (NodeLostError, ReplicaError):
                if holder == file.holders[-1]:
                    raise

    async def _inventory(self, link: Link, request: messages.Inventory) -> Message:
        def intact() -> list[int]:
            folder, numbers = self._store.folder(request.folder), []
            for file in request.files:
                trio.from_thread.check_cancelled()
                if self._store.is_intact(folder / file_name(file.number), file, request.scrub):
                    numbers.append(file.number)
            return numbers

        return messages.Present(await trio.to_thread.run_sync(intact))

    async def _seal(self, link: Link, request: messages.Seal) -> None:
        with self._leases.use(request.source):
            await trio.to_thread.run_sync(self._store.seal, request.source, request.target)

    async def _list_manifests(self, link: Link, request: messages.ListManifests) -> Message:
        return messages.Generations(self._store.generations())

    async def _get_manifest(self, link: Link, request: messages.GetManifest) -> Message:
        return messages.Adopt(self._store.manifests[request.name])

    async def _adopt(self, link: Link, request: messages.Adopt) -> None:
        await trio.to_thread.run_sync(self._store.adopt, request.manifest)

    async def _prune(self, link: Link, request: messages.Prune) -> None:
        await trio.to_thread.run_sync(self._store.prune, {*request.spared, *self._leases.jobs})
