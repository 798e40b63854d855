"""Read a stored file from a worker, and check it on the way."""

from collections.abc import Awaitable, Callable

import trio
import xxhash

from cdcnet.base.errors import CdcError, NodeLostError, ReplicaError, first_error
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


async def download_from_any(
    link_to: Callable[[int], Awaitable[Link]],
    folder: str,
    file: StoredFile,
    write: Callable[[memoryview, int], None],
    failures: dict[int, CdcError],
) -> None:
    """Try the file's holders in their order. If all fail, raise the error of the last.

    `failures` gets the error of each that fails. A holder that it shows to be lost is passed over.
    """
    for holder in file.holders:
        if not isinstance(failures.get(holder), NodeLostError):
            try:
                with first_error():
                    return await download(await link_to(holder), folder, file, write)
            except (NodeLostError, ReplicaError) as error:
                failures[holder] = error
    raise failures[file.holders[-1]]
