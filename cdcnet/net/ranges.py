"""Read a range from any node that holds it, compressed where that pays, and check it."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import trio
import xxhash

from cdcnet.base import blocks, zstd
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.blocks import Block
from cdcnet.base.errors import CdcError, NodeLostError, ReplicaError, first_error
from cdcnet.base.limits import MIB
from cdcnet.base.tasks import gather
from cdcnet.model.splits import Home
from cdcnet.net.link import Link
from cdcnet.net.stream import is_local
from cdcnet.proto.file_chunks import chunks_in
from cdcnet.proto.messages import Chunk, ReadCompression

Result = TypeVar("Result")

CHUNK_BYTES = 2 * MIB
_CHUNKS_OF_A_FLOW = 24
_SMALL_FILES_BYTES = MIB // 2
_CONCURRENT_READS = 8


class Fetched(NamedTuple):
    offset: int
    plain: Buffer
    blocks: Sequence[Block]  # The bytes came as these, if they came compressed.


def resumable_chunk_bytes(flow_bytes: int) -> int:
    """An interrupted flow loses the chunk that was on its way, so that is a small part of it."""
    whole_blocks = max(flow_bytes // _CHUNKS_OF_A_FLOW // blocks.BLOCK_BYTES, 1)
    return min(whole_blocks * blocks.BLOCK_BYTES, CHUNK_BYTES)


def chunk_of_blocks(compressed: Sequence[Block]) -> Chunk:
    return Chunk(True, memoryview(blocks.joined(compressed)))


def chunk_of(plain: Buffer, compression: ReadCompression) -> Chunk:
    """The answer to a `read` of bytes that are not compressed where they lie."""
    if compression == "if_it_pays" and (compressed := blocks.compress_if_it_pays(plain)):
        return chunk_of_blocks(compressed)
    return Chunk(False, view_of(plain))


def corrupt(number: int, link: Link) -> ReplicaError:
    return ReplicaError(f"the replica of file {number} on {link.label} is corrupt")


class RangeReader:
    def __init__(
        self,
        link_to: Callable[[int], Awaitable[Link]],
        may_compress: bool,
        job: str | None = None,
        failures: dict[int, CdcError] | None = None,
    ) -> None:
        """The bytes count as the traffic of `job`. `failures` gets each holder's last error."""
        self._link_to = link_to
        self._job = job
        self.may_compress = may_compress
        self.failures = {} if failures is None else failures

    async def from_any(
        self, holders: Sequence[int], work: Callable[[Link], Awaitable[Result]]
    ) -> Result:
        """Try the holders in order, but for those that are lost. Raises the error of the last."""
        for holder in holders:
            if not isinstance(self.failures.get(holder), NodeLostError):
                try:
                    with first_error():
                        return await work(await self._link_to(holder))
                except (NodeLostError, ReplicaError) as error:
                    self.failures[holder] = error
        raise self.failures[holders[-1]]

    async def read(
        self,
        home: Home,
        keep: Callable[[Fetched], object],
        span: range | None = None,
        chunk_bytes: int = CHUNK_BYTES,
    ) -> None:
        """Give `keep` each chunk in turn. Another holder starts again at the first.

        What is read must have the home's hash, if there is one. With no `span` that is the whole
        file, and `keep` runs in a thread while the next chunk travels.
        """
        wanted = range(home.size) if span is None else span

        async def read_from(link: Link) -> None:
            assert home.folder
            digest, keeping = xxhash.xxh3_64(), trio.Semaphore(1)

            def take(chunk: Chunk, offset: int, length: int) -> None:
                fetched = _expanded(chunk, offset, length)
                if fetched is None:
                    raise corrupt(home.number, link)
                if home.hash is not None:
                    digest.update(view_of(fetched.plain))
                keep(fetched)

            async def take_in_thread(chunk: Chunk, offset: int, length: int) -> None:
                await trio.to_thread.run_sync(take, chunk, offset, length)
                keeping.release()

            async with trio.open_nursery() as nursery:
                for offset in wanted[::chunk_bytes] or [wanted.start]:
                    length = min(chunk_bytes, wanted.stop - offset)
                    chunk = await link.worker.read(
                        home.folder, home.number, offset, length, self._compression(link), self._job
                    )
                    if span is not None:
                        take(chunk, offset, length)
                        continue
                    await keeping.acquire()
                    if offset + length < wanted.stop:
                        nursery.start_soon(take_in_thread, chunk, offset, length)
                    else:  # Nothing travels beside the last, and most files have only that.
                        await take_in_thread(chunk, offset, length)
            if home.hash not in (None, digest.intdigest()):
                raise corrupt(home.number, link)

        await self.from_any(home.holders, read_from)

    async def read_all(
        self, homes: Sequence[Home], keep: Callable[[int, Fetched], object], is_put: bool = False
    ) -> None:
        """Read whole replicas, several at a time. `keep` also gets each one's place among them."""
        calls: list[list[int]] = []
        filling: dict[object, tuple[list[int], int]] = {}
        for index, home in enumerate(homes):
            some, size = filling.pop(key := (home.folder, home.holders[0]), ([], 0))
            if not some or size + home.size > _SMALL_FILES_BYTES:
                calls.append(some := [])
                size = 0
            some.append(index)
            filling[key] = some, size + home.size

        async def read_some(waiting: Iterator[list[int]]) -> None:
            for some in waiting:
                for index in await self._read_together(homes, some, keep) if some[1:] else some:
                    size = resumable_chunk_bytes(homes[index].size) if is_put else CHUNK_BYTES
                    await self.read(homes[index], partial(keep, index), chunk_bytes=size)

        await gather(read_some, [iter(calls)] * _CONCURRENT_READS)

    async def _read_together(
        self, homes: Sequence[Home], some: list[int], keep: Callable[[int, Fetched], object]
    ) -> list[int]:
        """Small files share a call to their first holder. Returns those that did not come whole."""
        folder, numbers = homes[some[0]].folder, [homes[index].number for index in some]

        def take(body: memoryview) -> list[int]:
            came = {
                one.number: Chunk(one.is_compressed, view_of(one.data)) for one in chunks_in(body)
            }
            lacking = []
            for index, number in zip(some, numbers, strict=True):
                fetched = _expanded(came[number], 0, homes[index].size) if number in came else None
                if fetched and homes[index].hash == xxhash.xxh3_64_intdigest(
                    view_of(fetched.plain)
                ):
                    keep(index, fetched)
                else:
                    lacking.append(index)
            return lacking

        async def ask(link: Link) -> Chunk:
            assert folder
            return await link.worker.read_files(folder, numbers, self._compression(link), self._job)

        try:
            reply = await self.from_any(homes[some[0]].holders[:1], ask)
        except (NodeLostError, ReplicaError):
            return some
        return await trio.to_thread.run_sync(take, reply.body)

    async def read_stored(
        self, home: Home, keep: Callable[[Chunk, int], object], offset: int, chunk_bytes: int
    ) -> None:
        """The rest of a replica as it lies on the disk. It cannot be checked until it is whole."""

        async def read_from(link: Link) -> None:
            nonlocal offset
            assert home.folder
            read = partial(link.worker.read, home.folder, home.number)
            while (chunk := await read(offset, chunk_bytes, "raw", self._job)).body:
                await trio.to_thread.run_sync(keep, chunk, offset)
                offset += len(chunk.body)

        await self.from_any(home.holders, read_from)

    def _compression(self, link: Link) -> ReadCompression:
        if not zstd.IS_AVAILABLE:
            return "none"
        return "if_it_pays" if self.may_compress and not is_local(link.stream) else "as_stored"


def _expanded(chunk: Chunk, offset: int, length: int) -> Fetched | None:
    """None unless the chunk has just as many bytes as were asked for."""
    fetched = Fetched(offset, chunk.body, ())
    try:
        if chunk.is_compressed:
            compressed = blocks.split(chunk.body, length)
            fetched = Fetched(offset, b"".join(block.expand() for block in compressed), compressed)
    except zstd.BlockError:
        return None
    return fetched if len(fetched.plain) == length else None
