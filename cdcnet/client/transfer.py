"""Bulk data between the client and the workers. None of it passes through the master."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing
from itertools import accumulate
from pathlib import Path

import msgspec
import trio
import xxhash

from cdcnet.base import files
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.errors import (
    CdcError,
    JobError,
    NodeLostError,
    ReplicaError,
    first_error,
    os_errors_as,
)
from cdcnet.base.tasks import gather
from cdcnet.client.session import Session
from cdcnet.formats.pieces import PieceReader
from cdcnet.net.files import CHUNK_BYTES, download, download_from_any
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.sinks.base import Output
from cdcnet.specs.dataset import StoredFile
from cdcnet.specs.records import WrittenPart

_CONCURRENT_DOWNLOADS = 8


async def upload(
    session: Session, pieces: PieceReader, order: messages.UploadFiles, readers: int
) -> messages.FilesWritten:
    """Send each file to its one target."""
    hashes, sizes = [0] * len(order.targets), [0] * len(order.targets)
    reading = trio.CapacityLimiter(readers)
    by_node = defaultdict(list)
    for number, node in enumerate(order.targets):
        by_node[node].append(number)

    async def send_file(link: Link, number: int) -> None:
        chunks, digest = (
            _in_chunks(pieces.export(range(*order.cuts[number : number + 2]))),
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

    await gather(send, by_node)
    return messages.FilesWritten(hashes, sizes)


def _in_chunks(buffers: Iterator[Buffer]) -> Iterator[memoryview]:
    for view in map(view_of, buffers):
        yield from (view[at : at + CHUNK_BYTES] for at in range(0, len(view), CHUNK_BYTES))


def _writing_output() -> AbstractContextManager[None]:
    return os_errors_as(JobError, f"cannot write the output on {os.uname().nodename}")


async def collect(session: Session, need: messages.CollectParts, output: Output) -> None:
    """Fetch the parts that their workers could not write to the output themselves."""

    async def fetch(made: tuple[WrittenPart, int]) -> None:
        part, node = made
        if part.stored_hash is not None:
            link, file = (
                await session.link(node),
                StoredFile(part.number, part.size, part.stored_hash),
            )
            with (
                _writing_output(),
                closing(output.open_part(need.attempt, part.number)) as writer,
                first_error(),
            ):
                await download(link, need.attempt, file, writer.write)

    await gather(fetch, zip(need.parts, need.nodes, strict=True))


async def fetch_dataset(
    session: Session, name: str, found: messages.Found, path: Path
) -> list[str]:
    """Write its records to a file, each file from any holder that has it whole. Returns notes."""
    failures: dict[int, CdcError] = {}
    offsets = accumulate((file.size for file in found.files), initial=0)
    waiting = zip(found.files, offsets, strict=False)

    def explain(node: int) -> str:
        is_corrupt = isinstance(failures[node], ReplicaError)
        return (
            f"{failures[node]}; run `cdcctl repair {name}`" if is_corrupt else str(failures[node])
        )

    async def fetch(file: StoredFile, offset: int, descriptor: int) -> None:
        def write(chunk: memoryview, at: int) -> None:
            files.write_at(descriptor, chunk, offset + at, path.parent.parent)

        turn = file.number % len(file.holders)  # The holders share the sending.
        file = msgspec.structs.replace(file, holders=file.holders[turn:] + file.holders[:turn])
        try:
            await download_from_any(session.link, found.contents.folder, file, write, failures)
        except (NodeLostError, ReplicaError):
            reasons = "; ".join(map(explain, file.holders))
            raise JobError(
                f"dataset {name} has no intact replica of file {file.number}: {reasons}"
            ) from None

    async def fetch_some(descriptor: int) -> None:
        for file, offset in waiting:
            await fetch(file, offset, descriptor)

    with _writing_output(), path.open("wb", buffering=0) as target:
        await gather(fetch_some, [target.fileno()] * _CONCURRENT_DOWNLOADS)
    return list(map(explain, failures))
