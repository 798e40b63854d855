"""Read a stored file from a worker, compressed where that pays, and check it on the way."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, TypeVar

import trio
import xxhash

from cdcnet.base import blocks, zstd
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.blocks import Block
from cdcnet.base.errors import CdcError, NodeLostError, ReplicaError, first_error
from cdcnet.base.limits import MIB
from cdcnet.net.link import Link
from cdcnet.net.stream import is_local
from cdcnet.proto import messages
from cdcnet.specs.dataset import StoredFile

Result = TypeVar("Result")

CHUNK_BYTES = 2 * MIB
_CHUNKS_OF_A_FLOW = 24


class Fetched(NamedTuple):
    offset: int
    plain: Buffer
    blocks: Sequence[Block]  # The bytes came as these, if they came compressed.


Keep = Callable[[Fetched], None]


def resumable_chunk_bytes(flow_bytes: int) -> int:
    """An interrupted flow loses the chunk that was on its way, so that is a small part of it."""
    whole_blocks = max(flow_bytes // _CHUNKS_OF_A_FLOW // blocks.BLOCK_BYTES, 1)
    return min(whole_blocks * blocks.BLOCK_BYTES, CHUNK_BYTES)


def chunk_of_blocks(compressed: Sequence[Block]) -> messages.Chunk:
    return messages.Chunk(is_compressed=True, body=memoryview(blocks.joined(compressed)))


def chunk_of(plain: Buffer, request: messages.Read) -> messages.Chunk:
    """The answer to a request for bytes that are not compressed where they lie."""
    if request.compression == "if_it_pays" and (compressed := blocks.compress_if_it_pays(plain)):
        return chunk_of_blocks(compressed)
    return messages.Chunk(body=view_of(plain))


def compression_for(link: Link, may_compress: bool) -> messages.ReadCompression:
    if not zstd.IS_AVAILABLE:
        return "none"
    return "if_it_pays" if may_compress and not is_local(link.stream) else "as_stored"


def expanded(chunk: messages.Chunk, request: messages.Read, link: Link) -> Fetched:
    """It raises ReplicaError unless the chunk has just as many bytes as were asked for."""
    fetched = Fetched(request.offset, chunk.body, ())
    try:
        if chunk.is_compressed:
            compressed = blocks.split(chunk.body, request.length)
            plain = b"".join(block.expand() for block in compressed)
            fetched = Fetched(request.offset, plain, compressed)
    except zstd.BlockError:
        raise corrupt(request.number, link) from None
    if len(fetched.plain) != request.length:
        raise corrupt(request.number, link)
    return fetched


def corrupt(number: int, link: Link) -> ReplicaError:
    return ReplicaError(f"the replica of file {number} on {link.label} is corrupt")


async def download(
    link: Link,
    folder: str,
    file: StoredFile,
    keep: Keep,
    may_compress: bool,
    job: str | None = None,
    chunk_bytes: int = CHUNK_BYTES,
) -> None:
    """Call `keep` in a thread for each chunk in turn, while the next one travels."""
    digest, keeping = xxhash.xxh3_64(), trio.Semaphore(1)
    compression = compression_for(link, may_compress)

    def check_and_keep(chunk: messages.Chunk, request: messages.Read) -> None:
        fetched = expanded(chunk, request, link)
        digest.update(view_of(fetched.plain))
        keep(fetched)

    async def keep_in_turn(chunk: messages.Chunk, request: messages.Read) -> None:
        await trio.to_thread.run_sync(check_and_keep, chunk, request)
        keeping.release()

    async with trio.open_nursery() as nursery:
        for offset in range(0, max(file.size, 1), chunk_bytes):
            length = min(chunk_bytes, file.size - offset)
            request = messages.Read(folder, file.number, offset, length, compression, job)
            chunk = await link.call(request, messages.Chunk)
            await keeping.acquire()
            nursery.start_soon(keep_in_turn, chunk, request)
    if digest.intdigest() != file.hash:
        raise corrupt(file.number, link)


async def from_any_holder(
    link_to: Callable[[int], Awaitable[Link]],
    holders: Sequence[int],
    fetch: Callable[[Link], Awaitable[Result]],
    failures: dict[int, CdcError],
) -> Result:
    """Try the holders in their order. If all fail, raise the error of the last.

    `failures` gets the error of each that fails. A holder that it shows to be lost is passed over.
    """
    for holder in holders:
        if not isinstance(failures.get(holder), NodeLostError):
            try:
                with first_error():
                    return await fetch(await link_to(holder))
            except (NodeLostError, ReplicaError) as error:
                failures[holder] = error
    raise failures[holders[-1]]
