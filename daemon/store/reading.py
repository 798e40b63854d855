"""What every node answers to those who read its replicas."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
import trio
import xxhash

from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import ProtocolError, ReplicaError, from_os
from cdcnet.base.limits import MAX_CHECKED_BLOCKS, MIB
from cdcnet.base.replica_files import ReplicaFile, StoredChunk
from cdcnet.daemon.store.replicas import Replicas, file_name
from cdcnet.formats.readers import Reader, SomeExtents
from cdcnet.model.dataset import StoredFile
from cdcnet.net.descriptors import DescriptorServer
from cdcnet.net.ranges import chunk_of, chunk_of_blocks
from cdcnet.proto import messages, services
from cdcnet.proto.file_chunks import pack_chunks
from cdcnet.proto.messages import ReadCompression

Result = TypeVar("Result")
_MOST_WHOLE_BYTES = MIB


def _hash_blocks(replica: ReplicaFile, file: StoredFile, block_bytes: int) -> bytes:
    whole, buffer, hashes = xxhash.xxh3_64(), memoryview(bytearray(block_bytes)), []
    for offset in range(0, file.size, block_bytes):
        trio.from_thread.check_cancelled()
        replica.read_into(block := buffer[: file.size - offset], offset)
        whole.update(block)
        hashes.append(xxhash.xxh3_64_intdigest(block))
    if replica.size != file.size or whole.intdigest() != file.hash:
        raise ReplicaError(f"its replica of file {file.number} is corrupt")
    return np.array(hashes, "<u8").tobytes()


def _chunk(
    file: ReplicaFile, offset: int, length: int, compression: ReadCompression
) -> messages.Chunk:
    if compression == "raw":
        return messages.Chunk(file.is_compressed, memoryview(file.read_stored(offset, length)))
    if file.is_compressed and compression != "none":
        return chunk_of_blocks(file.read_blocks(offset, length))
    return chunk_of(file.read(offset, length), compression)


class ReplicaReading(services.Reading):
    def __init__(
        self,
        label: str,
        replicas: Replicas,
        on_disk: Callable[[Callable[[], Any]], Awaitable[Any]],
        count_sent: Callable[[str, Buffer], None],
    ) -> None:
        self._label = label
        self._replicas = replicas
        self._on_disk = on_disk
        self._count_sent = count_sent
        self.descriptors = DescriptorServer()
        # A worker lets its peers read an open source as they would a folder of replicas.
        self.served: dict[str, Callable[[Callable[[Reader], Any]], Awaitable[Any]]] = {}

    async def _with_replica(
        self, folder: str, number: int, work: Callable[[ReplicaFile], Result]
    ) -> Result:
        def open_and_work() -> Result:
            with self._replicas.open(folder, number) as replica:
                return work(replica)

        try:
            result: Result = await self._on_disk(open_and_work)
        except OSError as error:
            raise from_os(error, ReplicaError).at(self._label) from None
        except ReplicaError as error:
            raise error.at(self._label) from None
        return result

    async def read(
        self,
        folder: str,
        number: int,
        offset: int,
        length: int,
        compression: ReadCompression,
        job: str | None,
    ) -> messages.Chunk:
        def read_source(source: Reader) -> messages.Chunk:
            return chunk_of(
                SomeExtents(source, number, number + 1).read(offset, length), compression
            )

        if with_source := self.served.get(folder):
            chunk: messages.Chunk = await with_source(read_source)
        else:
            read = partial(_chunk, offset=offset, length=length, compression=compression)
            chunk = await self._with_replica(folder, number, read)
        self._count_sent(job or "", chunk.body)
        return chunk

    async def read_files(
        self, folder: str, numbers: list[int], compression: ReadCompression, job: str | None
    ) -> messages.Chunk:
        def whole_files() -> Iterator[StoredChunk]:
            room, path = _MOST_WHOLE_BYTES, self._replicas.folder(folder)
            for number in numbers:
                with (
                    suppress(OSError, ReplicaError),
                    ReplicaFile(f"{path}/{file_name(number)}") as file,
                ):
                    if (room := room - file.size) >= 0:
                        is_compressed, data = _chunk(file, 0, file.size, compression)
                        yield StoredChunk(number, is_compressed, 0, data)

        body = memoryview(await self._on_disk(lambda: pack_chunks(0, whole_files())))
        self._count_sent(job or "", body)
        return messages.Chunk(False, body)

    async def hash_blocks(self, folder: str, file: StoredFile, block_bytes: int) -> messages.Chunk:
        if file.size > block_bytes * MAX_CHECKED_BLOCKS:
            raise ProtocolError("the client asked for the hashes of too many blocks")
        work = partial(_hash_blocks, file=file, block_bytes=block_bytes)
        return messages.Chunk(
            False, memoryview(await self._with_replica(folder, file.number, work))
        )

    async def share_file(self, folder: str, number: int) -> tuple[bytes, bytes, bool]:
        @contextmanager
        def opened() -> Iterator[list[int]]:
            with self._replicas.open(folder, number) as file:
                yield [file.opened.descriptor]

        is_compressed = await self._with_replica(folder, number, lambda file: file.is_compressed)
        return *self.descriptors.offer(opened), is_compressed
