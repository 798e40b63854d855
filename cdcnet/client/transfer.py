"""Bulk data between the client and the workers. Only a hub passes it through the master."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from itertools import accumulate
from pathlib import Path

import trio

from cdcnet.base import files
from cdcnet.base.errors import (
    JobError,
    NodeLostError,
    ReplicaError,
    os_errors_as,
)
from cdcnet.base.replica_files import ReplicaEncoder, StoredChunk
from cdcnet.base.tasks import gather
from cdcnet.base.threads import Threads
from cdcnet.client.session import Session
from cdcnet.formats.pieces import PieceReader
from cdcnet.io.sinks.base import OwnOutput
from cdcnet.model.dataset import StoredFile
from cdcnet.model.fields import job_of
from cdcnet.model.records import WrittenPart
from cdcnet.model.splits import Home
from cdcnet.net import transports
from cdcnet.net.ranges import Fetched, RangeReader
from cdcnet.net.transports.distribution import DistributionContext
from cdcnet.proto import messages


async def upload(
    session: Session,
    order: messages.Distribution,
    pieces: PieceReader,
    spans: Sequence[range],
    compress: bool,
    threads: Threads,
) -> messages.FilesWritten:
    """Send each file to its receivers, by the distribution's transport."""
    encoders = {}

    def read_file(number: int) -> Iterator[StoredChunk]:
        encoders[number] = ReplicaEncoder(number, compress, threads)
        return encoders[number].encode(pieces.export(spans[number]))

    streams = [(await session.link(order.nodes[0])).stream] if order.multicast else []
    distributor = transports.open_distributor(
        DistributionContext(session.identity, order, session.link, streams, threads.count)
    )
    async with trio.open_nursery() as nursery:
        await nursery.start(distributor.run)
        missed = await distributor.send(distributor.context.unsent(read_file))
        nursery.cancel_scope.cancel()
    written = [encoders[number] for number in sorted(encoders)]
    hashes, sizes = [one.hash for one in written], [one.size for one in written]
    return messages.FilesWritten(hashes, sizes, missed, distributor.datagram_network_bytes)


def _writing_output() -> AbstractContextManager[None]:
    return os_errors_as(JobError, f"cannot write the output on {os.uname().nodename}")


async def collect(
    session: Session,
    attempt: str,
    parts: Sequence[WrittenPart],
    nodes: Sequence[int],
    output: OwnOutput,
) -> None:
    """Fetch the parts that their workers could not write to the output themselves."""
    # The worker has compressed its part already, if that was wanted.
    reader = RangeReader(session.link, may_compress=False, job=job_of(attempt))

    async def fetch(made: tuple[WrittenPart, int]) -> None:
        part, node = made
        if part.stored:
            home = Home(part.size, (node,), attempt, part.number, part.stored.hash)
            with (
                _writing_output(),
                closing(output.open_fetched(attempt, part.number, parts)) as writer,
            ):
                await reader.read(home, lambda fetched: writer.write(fetched.plain, fetched.offset))

    await gather(fetch, zip(parts, nodes, strict=True))


def home_of(folder: str, file: StoredFile, nearby: Collection[int]) -> Home:
    """The holders on this host come first. The others take turns, and so share the sending."""
    turn = file.number % len(file.holders)
    holders = sorted(file.holders[turn:] + file.holders[:turn], key=lambda node: node not in nearby)
    return Home.of(folder, file)._replace(holders=tuple(holders))


async def fetch_dataset(
    session: Session, name: str, found: messages.Found, path: Path
) -> list[str]:
    """Write its records to a file, each file from any holder that has it whole. Returns notes."""
    reader = RangeReader(session.link, found.contents.sending.compress)
    failures = reader.failures
    offsets = list(accumulate((file.size for file in found.files), initial=0))
    homes = [home_of(found.contents.folder, file, found.nearby) for file in found.files]

    def explain(node: int) -> str:
        is_corrupt = isinstance(failures[node], ReplicaError)
        return (
            f"{failures[node]}; run `cdcctl repair {name}`" if is_corrupt else str(failures[node])
        )

    def keep(index: int, fetched: Fetched) -> None:
        offset = offsets[index] + fetched.offset
        files.write_at(target.fileno(), fetched.plain, offset, path.parent.parent)

    with _writing_output(), path.open("wb", buffering=0) as target:
        try:
            await reader.read_all(homes, keep)
        except (NodeLostError, ReplicaError):
            reasons = "; ".join(map(explain, failures))
            raise JobError(f"dataset {name} has no intact replica of a file: {reasons}") from None
    return list(map(explain, failures))
