"""Read a range from any node that holds it, compressed where that pays, and check it."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import trio
import xxhash

from cdcnet.base import blocks, zstd
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.blocks import Block
from cdcnet.base.errors import CdcError, NodeLostError, ReplicaError, first_error
from cdcnet.base.limits import MIB
from cdcnet.model.splits import Home
from cdcnet.net.link import Link
from cdcnet.net.stream import is_local
from cdcnet.proto.messages import Chunk, ReadCompression

Result = TypeVar("Result")

CHUNK_BYTES = 2 * MIB
_CHUNKS_OF_A_FLOW = 24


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
