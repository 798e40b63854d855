"""Read a stored file from a worker, and check it on the way."""

from collections.abc import Callable

import trio
import xxhash

from cdcnet.base.errors import ReplicaError
from cdcnet.base.limits import MIB
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.specs.dataset import StoredFile

CHUNK_BYTES = 2 * MIB


async def download(
    link: Link, folder: str, file: StoredFile, write: Callable[[memoryview, int], None]
) -> None:
    """Call `write(chunk, offset)` in a thread for each chunk, while the next one travels."""
    digest = xxhash.xxh3_64()
    writing = trio.Semaphore(1)

    def keep(chunk: memoryview, offset: int) -> None:
        digest.update(chunk)
        write(chunk, offset)

    async def keep_in_turn(chunk: memoryview, offset: int) -> None:
        await trio.to_thread.run_sync(keep, chunk, offset)
        writing.release()

    async with trio.open_nursery() as nursery:
        for offset in range(0, max(file.size, 1), CHUNK_BYTES):
            request = messages.Read(
                folder, file.number, offset, min(CHUNK_BYTES, file.size - offset)
            )
            chunk = await link.call(request, messages.Chunk)
            await writing.acquire()
            nursery.start_soon(keep_in_turn, chunk.body, offset)
    if digest.intdigest() != file.hash:
        raise ReplicaError(f"the replica of file {file.number} on {link.label} is corrupt")
