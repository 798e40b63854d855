"""Bulk data between the client and the workers. Only a hub passes it through the master."""

import os
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, closing
from itertools import accumulate
from pathlib import Path

import trio

from cdcnet.base import files
from cdcnet.base.errors import (
    CdcError,
    JobError,
    NodeLostError,
    ReplicaError,
    first_error,
    os_errors_as,
)
from cdcnet.base.replica_files import ReplicaEncoder, StoredChunk
from cdcnet.base.tasks import gather
from cdcnet.base.threads import Threads
from cdcnet.client.session import Session
from cdcnet.formats.pieces import PieceReader
from cdcnet.net import transports
from cdcnet.net.files import Fetched, download, from_any_holder
from cdcnet.net.link import Link
from cdcnet.net.transports.distribution import DistributionContext
from cdcnet.proto import messages
from cdcnet.sinks.base import Output
from cdcnet.specs.dataset import StoredFile
from cdcnet.specs.fields import job_of
from cdcnet.specs.records import WrittenPart

_CONCURRENT_DOWNLOADS = 8


async def upload(
    session: Session, pieces: PieceReader, need: messages.UploadFiles, threads: Threads
) -> messages.FilesWritten:
    """Send each file to its receivers, by the distribution's transport."""
    order, encoders = need.distribution, {}

    def read_file(number: int) -> Iterator[StoredChunk]:
        encoders[number] = ReplicaEncoder(number, need.compress, threads)
        return encoders[number].encode(pieces.export(range(*need.cuts[number : number + 2])))

    streams = [(await session.link(order.nodes[0])).stream] if order.multicast else []
    distributor = transports.open_distributor(
        DistributionContext(session.identity, order, session.link, streams, threads.count)
    )
    async with trio.open_nursery() as nursery:
        await nursery.start(distributor.run)
        missed = await distributor.send(distributor.context.unsent(read_file))
        nursery.cancel_scope.cancel()
    written = [encoders[number] for number in sorted(encoders)]
    sent = messages.FilesSent(missed, distributor.datagram_network_bytes)
    return messages.FilesWritten([one.hash for one in written], [one.size for one in written], sent)


def _writing_output() -> AbstractContextManager[None]:
    return os_errors_as(JobError, f"cannot write the output on {os.uname().nodename}")


async def collect(session: Session, need: messages.CollectParts, output: Output) -> None:
    """Fetch the parts that their workers could not write to the output themselves."""

    async def fetch(made: tuple[WrittenPart, int]) -> None:
        part, node = made
        if part.stored:
            link = await session.link(node)
            file = StoredFile(part.number, part.size, part.stored.hash)
            with (
                _writing_output(),
                closing(output.open_fetched(need.attempt, part.number, need.parts)) as writer,
                first_error(),
            ):

                def keep(fetched: Fetched) -> None:
                    writer.write(fetched.plain, fetched.offset)

                # The worker has compressed its part already, if that was wanted.
                await download(
                    link, need.attempt, file, keep, may_compress=False, job=job_of(need.attempt)
                )

    await gather(fetch, zip(need.parts, need.nodes, strict=True))


def in_turn(file: StoredFile, nearby: Collection[int]) -> list[int]:
    """The holders on this host come first. The others take turns, and so share the sending."""
    turn = file.number % len(file.holders)
    return sorted(file.holders[turn:] + file.holders[:turn], key=lambda node: node not in nearby)


async def fetch_dataset(
    session: Session, name: str, found: messages.Found, path: Path
) -> list[str]:
    """Write its records to a file, each file from any holder that has it whole. Returns notes."""
    contents = found.contents
    failures: dict[int, CdcError] = {}
    offsets = accumulate((file.size for file in found.files), initial=0)
    waiting = zip(found.files, offsets, strict=False)

    def explain(node: int) -> str:
        is_corrupt = isinstance(failures[node], ReplicaError)
        return (
            f"{failures[node]}; run `cdcctl repair {name}`" if is_corrupt else str(failures[node])
        )

    async def fetch(file: StoredFile, offset: int, descriptor: int) -> None:
        def keep(fetched: Fetched) -> None:
            files.write_at(descriptor, fetched.plain, offset + fetched.offset, path.parent.parent)

        async def fetch_from(holder: Link) -> None:
            await download(holder, contents.folder, file, keep, contents.sending.compress)

        holders = in_turn(file, found.nearby)
        try:
            await from_any_holder(session.link, holders, fetch_from, failures)
        except (NodeLostError, ReplicaError):
            reasons = "; ".join(map(explain, holders))
            raise JobError(
                f"dataset {name} has no intact replica of file {file.number}: {reasons}"
            ) from None

    async def fetch_some(descriptor: int) -> None:
        for file, offset in waiting:
            await fetch(file, offset, descriptor)

    with _writing_output(), path.open("wb", buffering=0) as target:
        await gather(fetch_some, [target.fileno()] * _CONCURRENT_DOWNLOADS)
    return list(map(explain, failures))
