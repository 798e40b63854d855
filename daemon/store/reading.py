"""What every node answers to those who read its replicas."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import trio
import xxhash

from cdcnet.base.errors import ProtocolError, ReplicaError, explain
from cdcnet.base.limits import MAX_CHECKED_BLOCKS, MIB
from cdcnet.base.replica_files import ReplicaFile
from cdcnet.base.threads import ONE_THREAD
from cdcnet.daemon.store.replicas import Replicas
from cdcnet.engine.counting import count_records
from cdcnet.formats import open_format
from cdcnet.formats.pieces import HeldFiles
from cdcnet.net.descriptors import DescriptorServer
from cdcnet.net.files import chunk_of, chunk_of_blocks
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.sources.replicas import ReplicaReader
from cdcnet.specs.dataset import StoredFile
from cdcnet.specs.records import Extent

Result = TypeVar("Result")
_BYTES_BETWEEN_CHECKS = 4 * MIB
_MOST_HASHED_FILES = 256
_MOST_KEPT_HASH_BYTES = 8 * MIB


@dataclass
class _Hashed:
    """The processes that load one rank's batches all ask for the same hashes."""

    hashes: bytes = b""
    hashing: trio.Lock = field(default_factory=trio.Lock)


def _hash_blocks(replica: ReplicaFile, request: messages.HashBlocks) -> bytes:
    file, grid, whole = request.file, request.grid, xxhash.xxh3_64()
    hashes, buffer = np.empty(grid.count(file.size), "<u8"), memoryview(bytearray(grid.block_bytes))
    for index in range(len(hashes)):
        if not index % max(_BYTES_BETWEEN_CHECKS // grid.block_bytes, 1):
            trio.from_thread.check_cancelled()
        span = grid.span(index, file.size)
        replica.read_into(block := buffer[: len(span)], span.start)
        whole.update(block)
        hashes[index] = xxhash.xxh3_64_intdigest(block)
    if replica.size != file.size or whole.intdigest() != file.hash:
        raise ReplicaError(f"its replica of file {file.number} is corrupt")
    return hashes.tobytes()


class ReplicaReading:
    def __init__(
        self, label: str, replicas: Replicas, on_disk: Callable[[Callable[[], Any]], Awaitable[Any]]
    ) -> None:
        self._label = label
        self._replicas = replicas
        self._on_disk = on_disk
        self._hashed: OrderedDict[Hashable, _Hashed] = OrderedDict()
        self.descriptors = DescriptorServer()
        self.handlers: dict[type[Message], Handler] = {
            messages.Read: self._read,
            messages.HashBlocks: self._hash_blocks,
            messages.ShareFile: self._share,
            messages.CountRecords: self._count,
        }

    async def _with_replica(
        self, folder: str, number: int, work: Callable[[ReplicaFile], Result]
    ) -> Result:
        def open_and_work() -> Result:
            with self._replicas.open(folder, number) as replica:
                return work(replica)

        try:
            result: Result = await self._on_disk(open_and_work)
        except OSError as error:
            raise ReplicaError(f"{self._label}: {explain(error)}") from None
        except ReplicaError as error:
            raise ReplicaError(f"{self._label}: {error}") from None
        return result

    async def _read(self, link: Link, request: messages.Read) -> Message:
        def read(file: ReplicaFile) -> messages.Chunk:
            if request.compression == "raw":
                stored = memoryview(file.read_stored(request.offset, request.length))
                return messages.Chunk(file.is_compressed, body=stored)
            if file.is_compressed and request.compression != "none":
                return chunk_of_blocks(file.read_blocks(request.offset, request.length))
            return chunk_of(file.read(request.offset, request.length), request)

        return await self._with_replica(request.folder, request.number, read)

    async def _hash_blocks(self, link: Link, request: messages.HashBlocks) -> Message:
        """They stay true of the file, whatever happens to this replica later."""
        file, grid = request.file, request.grid
        if grid.lead_bytes >= grid.block_bytes or grid.count(file.size) > MAX_CHECKED_BLOCKS:
            raise ProtocolError("the client asked for the hashes of too many blocks")
        key = request.folder, file.number, file.hash, grid
        hashed = self._hashed[key] = self._hashed.pop(key, _Hashed())
        while len(self._hashed) > 1 and self._keeps_too_many_hashes():
            self._hashed.popitem(last=False)
        async with hashed.hashing:
            hashed.hashes = hashed.hashes or await self._with_replica(
                request.folder, file.number, partial(_hash_blocks, request=request)
            )
        return messages.Chunk(body=memoryview(hashed.hashes))

    def _keeps_too_many_hashes(self) -> bool:
        kept_bytes = sum(len(one.hashes) for one in self._hashed.values())
        return len(self._hashed) > _MOST_HASHED_FILES or kept_bytes > _MOST_KEPT_HASH_BYTES

    async def _share(self, link: Link, request: messages.ShareFile) -> Message:
        open_file = partial(self._replicas.open, request.folder, request.number)
        # The thread is never abandoned, as its descriptor would then stay open.
        return self.descriptors.offer(partial(trio.to_thread.run_sync, open_file))

    async def _count(self, link: Link, request: messages.CountRecords) -> Message:
        records, check_cancelled = open_format(request.format), trio.from_thread.check_cancelled

        def count(file: StoredFile) -> int | None:
            if not self._replicas.is_intact(request.folder, file, check_cancelled):
                return None
            extent = Extent(self._replicas.path(request.folder, file.number), file.size)
            with ReplicaReader([extent]) as reader, closing(self._replicas.spool(0)) as spool:
                held = HeldFiles([range(file.size)], spool, ONE_THREAD)
                pieces = records.piece_reader(reader, held)
                return count_records(records, pieces, range(file.size), check_cancelled)

        return messages.RecordsCounted(await self._on_disk(lambda: list(map(count, request.files))))
