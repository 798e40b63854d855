"""One worker's part in one attempt at a job, from the design to its part of the output."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import compress

import numpy as np
import trio

from cdcnet import schemes
from cdcnet.base.arrays import Bytes
from cdcnet.base.errors import DecodingError, KernelError, ReplicaError, first_error
from cdcnet.base.limits import MAX_SPLITTER_BYTES
from cdcnet.base.machine import return_freed_memory
from cdcnet.base.spool import Spool
from cdcnet.base.threads import Threads
from cdcnet.daemon.node import Node
from cdcnet.daemon.shares import Shares
from cdcnet.daemon.worker.inputs import open_input
from cdcnet.daemon.worker.output import Part
from cdcnet.engine import output_ranges, sampling
from cdcnet.engine.buckets import Forecast
from cdcnet.engine.coder import Coder
from cdcnet.engine.compressor import Compressor
from cdcnet.engine.counting import count_records
from cdcnet.engine.mapper import Mapper
from cdcnet.engine.shuffle_plan import ShufflePlan
from cdcnet.engine.sorter import Sorter
from cdcnet.executor.pipeline import RoundPipeline
from cdcnet.formats._records import Tally
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.pieces import HeldFiles, PieceReader
from cdcnet.net import transports
from cdcnet.net.link import Link
from cdcnet.net.transports.base import TransportContext
from cdcnet.net.transports.exchange import Exchange
from cdcnet.net.transports.inbox import Inbox
from cdcnet.operations import open_job
from cdcnet.operations.base import ProgramPolicy
from cdcnet.planner.budget import Budget
from cdcnet.proto import messages
from cdcnet.schemes import tables
from cdcnet.schemes.model import Design
from cdcnet.specs.dataset import StoredFile
from cdcnet.specs.records import SortedRange


def _count(tally: Tally) -> messages.Count:
    return messages.Count(tally.records, tally.checksum % 2**64, tally.size)


class Attempt:
    def __init__(
        self, node: Node, shares: Shares, master: Link, order: messages.RunAttempt
    ) -> None:
        self._node = node
        self._shares = shares
        self._master = master
        self._order = order
        self._me = order.nodes.index(node.config.identity.node)
        self._cuts = np.frombuffer(order.cuts, "<i8").astype(np.int64)
        self._job = open_job(
            order.job, ProgramPolicy(node.config.job_folders, node.config.memory_bytes)
        )
        threads = min(node.config.threads, order.most_threads)
        self._budget = Budget(node.config.memory_bytes, threads, self._job.format.library_bytes)
        self._threads = Threads(self._budget.threads)
        self.part = Part(node.store, shares, order, self._me)
        self.exchange: Exchange | None = None
        self.shuffle: RoundPipeline | None = None

    async def run(self) -> messages.Outcome:
        with self._threads, ExitStack() as stack, first_error():
            reader = stack.enter_context(await trio.to_thread.run_sync(self._open_input))
            # What a format decodes ahead takes the workspace, which is idle until the reduce stage.
            spool, ahead = (
                stack.enter_context(closing(self._node.store.replicas.spool(size)))
                for size in (self._budget.spool_bytes, self._budget.workspace_bytes)
            )
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._close_job_at_the_end)
                outcome = await self._run_stages(nursery, reader, spool, ahead)
                nursery.cancel_scope.cancel()
        return outcome

    async def _close_job_at_the_end(self) -> None:
        """From a task of its own, which frees a thread that waits for the user's code."""
        try:
            await trio.sleep_forever()
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._job.close)

    async def _run_stages(
        self, nursery: trio.Nursery, reader: ExtentReader, spool: Spool, ahead: Spool
    ) -> messages.Outcome:
        order, job = self._order, self._job
        design, shuffle_plan, coder = await trio.to_thread.run_sync(self._codegen)
        exchange = self.exchange = await self._connect(design, shuffle_plan)
        await exchange.start(nursery)

        source = job.format.piece_reader(
            reader, HeldFiles(shuffle_plan.held_spans(self._cuts), ahead, self._threads)
        )
        sampled = await trio.to_thread.run_sync(self._sample, source, shuffle_plan)
        reply = await self._master.call(sampled, messages.Splitters)
        nursery.start_soon(exchange.probe)

        mapper = Mapper(
            job,
            shuffle_plan,
            source,
            self._cuts,
            reply.splitters,
            order.rounds,
            self._threads,
            reply.first_records,
        )
        sorter = self._sorter(design, spool)
        shuffle = self.shuffle = RoundPipeline(exchange, mapper, coder, sorter, self._threads.count)
        try:
            with first_error():
                await shuffle.run()
        except (ReplicaError, KernelError) as error:
            await trio.to_thread.run_sync(reader.check_unchanged)
            raise DecodingError(f"{error}: {job.mismatch_cause}") from None
        await trio.to_thread.run_sync(reader.check_unchanged)
        if spool.spilled_bytes:  # memory is short, and the sort needs what the rounds had
            await trio.to_thread.run_sync(return_freed_memory)

        duplicates = await self._reduce(shuffle, sorter, spool)
        reduced = sorter.tally
        # Until all are done, a peer may still need this worker to relay or to repair.
        await self._master.call(messages.Barrier(order.attempt, "reduce", None), messages.Done)
        first_key, last_key = (
            key and key[:MAX_SPLITTER_BYTES] for key in (reduced.first_key, reduced.last_key)
        )
        return messages.Outcome(
            digests=mapper.digests(),
            mapped=_count(mapper.tally),
            reduced=_count(reduced),
            ordered=reduced.ordered,
            first_key=first_key,
            last_key=last_key,
            part=StoredFile(self._me, self.part.size, self.part.hash, (order.nodes[self._me],)),
            in_staging=self.part.in_staging,
            payload_bytes=shuffle.payload_bytes,
            plain_bytes=shuffle.plain_bytes,
            received_bytes=shuffle.received_bytes,
            wire_bytes=exchange.wire_bytes,
            cross_zone_bytes=exchange.cross_zone_bytes,
            repairs=exchange.repairs,
            spilled_bytes=spool.spilled_bytes + ahead.spilled_bytes,
            seconds=dict(shuffle.seconds),
            notes=exchange.notes,
            pieces=self.part.pieces,
            duplicates=duplicates,
            printed=job.printed,
        )

    def _open_input(self) -> ExtentReader:
        return open_input(self._node, self._shares, self._order.source, self._cuts)

    def _codegen(self) -> tuple[Design, ShufflePlan, Coder]:
        order = self._order
        design = tables.unpack(order.tables) if order.tables else schemes.build(order.design)
        trimmed = not transports.find(order.transport).sends_padding
        shuffle_plan = ShufflePlan(design, self._me, order.coding, trimmed)
        compressor = Compressor(self._job, shuffle_plan, self._threads) if order.compress else None
        return design, shuffle_plan, Coder(shuffle_plan, self._threads, compressor)

    async def _connect(self, design: Design, shuffle_plan: ShufflePlan) -> Exchange:
        order, mesh = self._order, self._node.mesh
        context = TransportContext(
            identity=mesh.me,
            order=order,
            members=design.members,
            outgoing=shuffle_plan.outgoing,
            incoming=shuffle_plan.incoming,
            master=self._master,
            links={peer: await mesh.link_to(order.nodes[peer]) for peer in shuffle_plan.peers},
            inbox=Inbox(shuffle_plan.incoming, len(order.rounds)),
        )
        return Exchange(context)

    def _sample(self, source: PieceReader, shuffle_plan: ShufflePlan) -> messages.Sampled:
        job, check_cancelled = self._job, trio.from_thread.check_cancelled
        job.start()
        files = list(compress(shuffle_plan.held_spans(self._cuts), shuffle_plan.counts_file))
        points, counts = [], []
        if shuffle_plan.workers > 1 and not job.hash_bytes:
            source.prepare(files, check_cancelled)
            points = sampling.summarise(job, source, files, self._me, shuffle_plan.workers)
        if job.numbers_records:
            numbers = shuffle_plan.held_files[shuffle_plan.counts_file].tolist()
            counts = [
                (number, count_records(job.format, source, file, check_cancelled))
                for number, file in zip(numbers, files, strict=True)
                if number + 1 < shuffle_plan.files  # no file comes after the last
            ]
        return messages.Sampled(self._order.attempt, points, counts)

    def _sorter(self, design: Design, spool: Spool) -> Sorter:
        input_bytes = int(self._cuts[-1])
        share = design.shares[self._me] / design.shares.sum()
        size = int(input_bytes * self._job.expansion(input_bytes) * share)
        forecast = Forecast(size, design.files, len(self._order.rounds))
        return Sorter(
            self._job.layout, spool, self._budget.workspace_bytes, forecast, self._threads
        )

    async def _reduce(self, shuffle: RoundPipeline, sorter: Sorter, spool: Spool) -> int:
        """Write the part. Returns how many records were dropped as duplicates."""
        job, order, check_cancelled = self._job, self._order, trio.from_thread.check_cancelled
        received = kept = sorter.records
        chunks = sorter.sorted_chunks(job.format.chunk_bytes, check_cancelled)
        pieces: Iterable[tuple[int, Iterator[Bytes]]] = [(self._me, chunks)]
        if order.job.unique or (order.staging and order.staging.parts):
            sorted_range = SortedRange(received)
            if order.job.unique:
                thin_out = partial(output_ranges.first_of_each_key, job.layout, chunks, spool)
                sorted_range, chunks = await shuffle.compute("reduce", thin_out)
            request = messages.Sorted(order.attempt, self._me, sorted_range)
            place = (await self._master.call(request, messages.OutputRangeAssigned)).place
            kept = sorted_range.records - place.drops_first
            pieces = output_ranges.by_part(job.layout, chunks, place)
        reduced = ((part, job.reduce(some, self._threads)) for part, some in pieces)
        await shuffle.compute("reduce", partial(self.part.write, reduced, check_cancelled))
        return received - kept
