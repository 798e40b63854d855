"""Bulk data between the client and the workers. None of it passes through the master."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path

import trio
import xxhash

from cdcnet.base import files
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.errors import JobError, NodeLostError, ReplicaError, first_error, os_errors_as
from cdcnet.client.session import Session
from cdcnet.formats.pieces import PieceReader
from cdcnet.net.files import CHUNK_BYTES, download
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.specs.dataset import StoredFile

_CONCURRENT_DOWNLOADS = 8


async def upload(
    session: Session, source: PieceReader, order: messages.Upload, readers: int
) -> messages.Uploaded:
    """Send each file to its one target."""
    hashes, sizes = [0] * len(order.targets), [0] * len(order.targets)
    reading = trio.CapacityLimiter(readers)
    by_node = defaultdict(list)
    for number, node in enumerate(order.targets):
        by_node[node].append(number)

    async def send_file(link: Link, number: int) -> None:
        chunks, digest = (
            _in_chunks(source.export(range(*order.cuts[number : number + 2]))),
            xxhash.xxh3_64(),
        )
        while chunk := await trio.to_thread.run_sync(next, chunks, None, limiter=reading):
            digest.update(chunk)
            await link.call(
                messages.Write(order.folder, number, sizes[number], body=chunk), messages.Done
            )
            sizes[number] += len(chunk)
        if not sizes[number]:
            await link.call(
                messages.Write(order.folder, number, 0, body=memoryview(b"")), messages.Done
            )
        hashes[number] = digest.intdigest()

    async def send(node: int) -> None:
        link = await session.link(node)
        for number in by_node[node]:
            await send_file(link, number)

    async with trio.open_nursery() as nursery:
        for node in by_node:
            nursery.start_soon(send, node)
    return messages.Uploaded(hashes, sizes)


def _in_chunks(buffers: Iterator[Buffer]) -> Iterator[memoryview]:
    for view in map(view_of, buffers):
        yield from (view[at : at + CHUNK_BYTES] for at in range(0, len(view), CHUNK_BYTES))


async def fetch(
    session: Session, folder: str, file: StoredFile, node: int, path: Path, offset: int = 0
) -> None:
    link = await session.link(node)
    with os_errors_as(JobError, f"cannot write the output on {os.uname().nodename}"), first_error():
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            await download(
                link,
                folder,
                file,
                lambda chunk, at: files.write_at(
                    descriptor, chunk, offset + at, path.parent.parent
                ),
            )
        finally:
            os.close(descriptor)


async def fetch_dataset(
    session: Session, name: str, found: messages.Found, path: Path
) -> list[str]:
    """Write its records to a file, each file from any holder that has it whole. Returns notes."""
    unreachable: dict[int, str] = {}
    notes: dict[int, str] = {}
    offsets = accumulate((file.size for file in found.files), initial=0)
    waiting = zip(found.files, offsets, strict=False)

    async def fetch_from_any(file: StoredFile, offset: int, holders: Sequence[int]) -> None:
        reasons = []
        for node in holders:
            try:
                if node not in unreachable:
                    return await fetch(session, found.contents.folder, file, node, path, offset)
            except NodeLostError as error:
                unreachable[node] = notes[node] = str(error)
            except ReplicaError as error:
                notes[node] = f"{error}; run `cdcctl repair {name}`"
            reasons.append(notes[node])
        raise JobError(
            f"dataset {name} has no intact replica of file {file.number}: {'; '.join(reasons)}"
        )

    async def fetch_some() -> None:
        for file, offset in waiting:
            turn = file.number % len(file.holders)
            await fetch_from_any(file, offset, file.holders[turn:] + file.holders[:turn])

    async with trio.open_nursery() as nursery:
        for _ in range(_CONCURRENT_DOWNLOADS):
            nursery.start_soon(fetch_some)
    return list(notes.values())
