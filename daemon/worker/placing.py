"""A worker's part in placing: it makes files of a source, and takes and passes on copies."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import NamedTuple, TypeVar

import trio

from cdcnet.base.errors import (
    CdcError,
    JobError,
    MulticastError,
    NodeLostError,
    ReplicaError,
    first_error,
)
from cdcnet.base.limits import MIB
from cdcnet.base.replica_files import ReplicaEncoder, StoredChunk
from cdcnet.base.threads import ONE_THREAD, Threads, at_low_priority
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.priority import SmallJobsFirst
from cdcnet.daemon.worker.scattered_reader import ScatteredReader
from cdcnet.daemon.worker.scopes import Scope, Scopes
from cdcnet.daemon.worker.storage import WorkerStorage
from cdcnet.formats import open_codec
from cdcnet.formats.codec import Codec
from cdcnet.formats.pieces import HeldFiles
from cdcnet.formats.readers import Reader
from cdcnet.io.sources import unpack_readable
from cdcnet.io.sources.cutting import cut_input
from cdcnet.model.dataset import StoredFile
from cdcnet.model.fields import job_of
from cdcnet.model.job import Packed
from cdcnet.model.records import FormatSpec
from cdcnet.model.splits import Home
from cdcnet.net import transports
from cdcnet.net.link import caller
from cdcnet.net.ranges import Fetched, RangeReader, resumable_chunk_bytes
from cdcnet.net.transports.distribution import DistributionContext, Distributor
from cdcnet.proto import messages, services
from cdcnet.proto.file_chunks import chunks_in
from cdcnet.proto.messages import Run

Answer = TypeVar("Answer")

_SPOOL_BYTES = 16 * MIB

log = logging.getLogger("cdcnet")


class OpenSource(NamedTuple):
    whole: Reader
    format: Codec


def _distribution(folder: str) -> str:
    return f"distribution of {folder}"


class Placing(services.Placing):
    def __init__(
        self, node: Node, scopes: Scopes, storage: WorkerStorage, priority: SmallJobsFirst
    ) -> None:
        self._node = node
        self._replicas = node.store.replicas
        self._scopes = scopes
        self._storage = storage
        self._priority = priority

    async def _in_job(self, folder: str, work: Callable[..., Answer], *arguments: object) -> Answer:
        with self._scopes.job(folder).use():
            return await trio.to_thread.run_sync(work, *arguments)

    # The first copies.

    async def open_source(
        self, name: str, source: Packed, records: FormatSpec, homes: list[Home]
    ) -> None:
        job, served = self._scopes.job(name), self._node.store_service.reading.served

        @contextmanager
        def opened() -> Iterator[OpenSource]:
            with unpack_readable(source).open(self._storage.owned_by(job)) as local:
                whole = ScatteredReader(local, self._node, homes, job.name) if homes else local
                served[name] = lambda work: self._in_job(name, work, local)
                try:
                    yield OpenSource(whole, open_codec(records))
                finally:
                    del served[name]

        await job.keep(name, opened)

    def _source(self, name: str) -> OpenSource:
        source: OpenSource | None = self._scopes.job(name).kept.get(name)
        if not source:
            raise JobError(f"{self._storage.label} has no open source {name}")
        return source

    async def cut_source(self, name: str, runs: list[Run], samples: bool) -> messages.InputCut:
        whole, records = self._source(name)
        return await self._in_job(name, cut_input, whole, records, runs, samples)

    async def make_files(
        self, name: str, folder: str, files: list[tuple[int, int, int]], compress: bool
    ) -> messages.FilesWritten:
        (whole, records), encoders = self._source(name), []
        spans = [range(start, end) for _, start, end in files]
        if isinstance(whole, ScatteredReader):
            whole.remote.may_compress = compress

        def make() -> None:
            with (
                closing(self._replicas.spool(_SPOOL_BYTES)) as spool,
                Threads(self._node.config.threads, self._node.thread_limit) as threads,
            ):
                pieces = records.piece_reader(whole, HeldFiles(spans, spool, ONE_THREAD))
                for span, (number, _, _) in zip(spans, files, strict=True):
                    encoders.append(ReplicaEncoder(number, compress, threads))
                    for chunk in encoders[-1].encode(pieces.export(span)):
                        self._priority.checkpoint(job_of(folder))
                        self._replicas.write(folder, chunk)
            whole.check_unchanged()

        await self._in_job(folder, at_low_priority, make)
        return messages.FilesWritten([one.hash for one in encoders], [one.size for one in encoders])

    async def take_up(self, folder: str, dataset: str, key: str) -> list[tuple[int, int]]:
        return await self._in_job(folder, self._replicas.take_up, folder, dataset, key)

    async def write(self, folder: str, body: memoryview) -> None:
        self._node.traffic.add_body(folder, body)
        write = partial(self._replicas.write, folder)
        await self._in_job(folder, lambda: list(map(write, chunks_in(body))))

    async def drop_files(self, folder: str, files: list[int]) -> None:
        await self._in_job(folder, self._replicas.drop, folder, *files)

    async def seal(self, source: str, target: str, dataset: str) -> None:
        await self._in_job(source, self._replicas.seal, source, target, dataset)

    # Copies that are fetched.

    async def pull(
        self, folder: str, files: list[tuple[int, Home]], compress: bool, continued: list[int]
    ) -> None:
        me, replicas = self._storage.node, self._replicas
        reader = RangeReader(self._node.mesh.link_to, compress, job_of(folder))
        encoders: dict[int, ReplicaEncoder] = {}

        def keep(index: int, fetched: Fetched) -> None:
            """The copy is stored compressed if it comes so."""
            number, home = lacking[index]
            if not fetched.offset:
                replicas.drop(folder, number)  # An earlier try may have left some.
                encoders[index] = ReplicaEncoder(number, may_compress=bool(fetched.blocks))
            chunks = encoders[index].add(fetched.plain, fetched.blocks)
            is_whole = encoders[index].size == home.size
            for chunk in chunks + (encoders.pop(index).finish() if is_whole else []):
                replicas.write(folder, chunk)

        own = [one for one in files if me in one[1].holders]
        linked = await self._in_job(folder, replicas.link, folder, own) if own else ()
        wanted = {}
        for number, home in (one for one in files if one[0] not in linked):
            if not (others := tuple(node for node in home.holders if node != me)):
                raise ReplicaError(f"{self._storage.label} cannot read its file {home.number}")
            wanted[number] = home._replace(holders=others)
        with self._scopes.job(folder).use():
            for number in sorted(wanted.keys() & continued):
                if await self._continue(reader, folder, number, wanted[number]):
                    del wanted[number]
            lacking = list(wanted.items())
            await reader.read_all(list(wanted.values()), keep, job_of(folder) in replicas.puts)

    async def _continue(self, reader: RangeReader, folder: str, number: int, home: Home) -> bool:
        """Fetch the rest of a copy that has its start. Returns whether it is intact then."""
        replicas = self._replicas

        def append(chunk: messages.Chunk, offset: int) -> None:
            replicas.write(folder, StoredChunk(number, chunk.is_compressed, offset, chunk.body))

        offset = await trio.to_thread.run_sync(replicas.stored_bytes, folder, number)
        await reader.read_stored(home, append, offset, resumable_chunk_bytes(home.size))
        file, check = (
            StoredFile(number, home.size, home.hash or 0),
            trio.from_thread.check_cancelled,
        )
        return await trio.to_thread.run_sync(replicas.is_intact, folder, file, check)

    # Copies that are sent once to several holders.

    async def open_distribution(self, order: messages.Distribution) -> None:
        mesh, folder = self._node.mesh, order.folder
        streams = [link.stream for link in (caller(), *mesh.links.values())]
        store = partial(self._replicas.write, folder)
        scope = await self._scopes.open(_distribution(folder), self._scopes.job(folder))
        context = DistributionContext(mesh.me, order, mesh.link_to, streams, store=store)
        await self._scopes.nursery.start(
            self._distribute, scope, transports.open_distributor(context)
        )

    async def _distribute(
        self, scope: Scope, distributor: Distributor, task_status: trio.TaskStatus[None]
    ) -> None:
        """A worker that fails here falls silent, and is later told to fetch its copies."""
        folder = distributor.context.order.folder
        try:
            with scope.use(), first_error():
                async with trio.open_nursery() as nursery:
                    await nursery.start(distributor.run)
                    scope.kept[Distributor] = distributor
                    task_status.started()
                    await trio.sleep_forever()
        except (CdcError, OSError) as error:
            if Distributor not in scope.kept:
                raise
            if not scope.is_ending:
                log.warning("stopped receiving the files of %s: %s", folder, error)
        finally:
            self._node.traffic.add_datagrams(folder, distributor.datagram_network_bytes)
            self._node.totals.multicast_bytes += distributor.datagram_bytes
        await self._scopes.end(scope.name)

    async def send_files(self, folder: str) -> list[messages.Missed]:
        if scope := self._scopes.find(_distribution(folder)):
            distributor: Distributor = scope.kept[Distributor]
            try:
                with scope.use():
                    return await distributor.send(
                        distributor.context.unsent(partial(self._read, folder))
                    )
            except NodeLostError:
                if not scope.is_ending:
                    raise
        self._scopes.job(folder)  # If it is the job that has ended, this says so.
        raise MulticastError(
            f"{self._storage.label} had to stop sending its files", "its log says why"
        )

    def _read(self, folder: str, number: int) -> Iterator[StoredChunk]:
        with self._replicas.open(folder, number) as file:
            for offset in range(0, max(file.stored_bytes, 1), MIB):
                yield StoredChunk(number, file.is_compressed, offset, file.read_stored(offset, MIB))

    async def stop_receiving(self, folder: str, sender: int) -> None:
        if (scope := self._scopes.find(_distribution(folder))) and Distributor in scope.kept:
            scope.kept[Distributor].stop_receiving(sender)

    async def close_distribution(self, folder: str) -> None:
        await self._scopes.end(_distribution(folder))
