"""The stages of one worker in one attempt. Each is a call that blocks, and none sends anything.

    sample  ->  start_rounds  ->  for each round: map, pack, encode, keep_known, decode
            ->  end_rounds  ->  select  ->  write  ->  outcome

The caller carries what they return to the other workers, and brings back what the next one takes.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import compress

import numpy as np

from cdcnet.base.arrays import Buffer, Bytes, starts_of
from cdcnet.base.limits import MAX_SPLITTER_BYTES
from cdcnet.base.machine import return_freed_memory
from cdcnet.base.spool import Spool
from cdcnet.base.threads import ThreadLimit, Threads
from cdcnet.coding import schemes
from cdcnet.coding.planner.budget import Budget
from cdcnet.coding.schemes import tables
from cdcnet.engine import output_ranges, sampling
from cdcnet.engine.buckets import Forecast
from cdcnet.engine.coder import Coder, Known
from cdcnet.engine.counting import count_records
from cdcnet.engine.lakes import LakeCutter
from cdcnet.engine.mapped import Mapped
from cdcnet.engine.mapper import Mapper, Shortcut
from cdcnet.engine.operations.base import Operation
from cdcnet.engine.packer import Packer
from cdcnet.engine.shuffle_plan import ShufflePlan
from cdcnet.engine.sorter import Sorter
from cdcnet.formats import keyed
from cdcnet.formats._records import Layout, Tally
from cdcnet.formats.pieces import HeldFiles
from cdcnet.formats.readers import Reader
from cdcnet.io.sinks.base import PartWriter
from cdcnet.model.job import Partitioner
from cdcnet.model.records import Lake, OutputRange, Piece, SortedRange, WrittenPart
from cdcnet.proto import messages
from cdcnet.proto.bundles import Arrivals, Batch


@dataclass(frozen=True)
class Workspace:
    """What a worker may use for one attempt."""

    budget: Budget
    threads: Threads
    spool: Spool  # It keeps the IVs that have come, and the sorted runs.
    read_ahead: Spool  # It keeps what a format decodes before that is wanted.
    check_cancelled: Callable[[], None]


@contextmanager
def open_workspace(
    budget: Budget,
    open_spool: Callable[[int], Spool],
    check_cancelled: Callable[[], None],
    thread_limit: ThreadLimit | None = None,
) -> Iterator[Workspace]:
    with (
        Threads(budget.threads, thread_limit) as threads,
        closing(open_spool(budget.spool_bytes)) as spool,
        # It takes the memory for sorting, which is idle until the reduce stage.
        closing(open_spool(budget.workspace_bytes)) as read_ahead,
    ):
        yield Workspace(budget, threads, spool, read_ahead, check_cancelled)


def needs_output_range(operation: Operation, partitioner: Partitioner | None) -> bool:
    """Whether a worker can write its part only once it has heard of the others' sorted records."""
    return operation.compares_ranges or bool(partitioner and partitioner.rule == "count")


def _count(tally: Tally) -> messages.Count:
    return messages.Count(tally.records, tally.checksum % 2**64, tally.size)


class Executor:
    def __init__(
        self,
        order: messages.RunAttempt,
        worker: int,
        operation: Operation,
        reader: Reader,
        workspace: Workspace,
        trimmed: bool = False,
    ) -> None:
        """`worker` is its number in the design. Messages come `trimmed` to its own segment."""
        self._order = order
        self._worker = worker
        self._operation = operation
        self._reader = reader
        self._workspace = workspace
        self._cuts = starts_of(np.array(order.file_sizes, np.int64))
        threads = workspace.threads
        self.design = tables.unpack(order.tables) if order.tables else schemes.build(order.design)
        self.plan = ShufflePlan(self.design, worker, order.coding, trimmed)
        self._packer = None
        if order.compress or (operation.numbers_records and self.plan.peers):
            self._packer = Packer(operation, self.plan, order.compress, threads)
        self._coder = Coder(self.plan, threads, self._packer)
        held = HeldFiles(self.plan.held_spans(self._cuts), workspace.read_ahead, threads)
        self._pieces = operation.codec.piece_reader(reader, held)
        self._sorter = self._new_sorter(operation.layout)
        # With no one to send to, each batch goes straight from the map to the sorter.
        self._is_alone = self.design.workers == self.design.files == 1
        self._payload_bytes = self._plain_bytes = self._received_bytes = 0
        # Each of these is set by the stage that first has it.
        self._mapper: Mapper
        self._selected: Iterator[Bytes]
        self._kept_records: int
        self._part: WrittenPart

    def sample(self) -> messages.Sample:
        """What the splitters are made from, for the files that this holder counts."""
        operation, plan, check = self._operation, self.plan, self._workspace.check_cancelled
        operation.start()
        if self._order.is_repeat:
            return messages.Sample([], [])
        files = list(compress(plan.held_spans(self._cuts), plan.counts_file))
        quantiles, counts = [], []
        if plan.workers > 1 and not operation.hash_bytes:
            self._pieces.prepare(files, check)
            quantiles = sampling.summarise(
                operation, self._pieces, files, self._worker, plan.workers
            )
        if operation.numbers_records and not self._order.is_counted:
            numbers = plan.held_files[plan.counts_file].tolist()
            counts = [
                (number, count_records(operation.codec, self._pieces, file, check))
                for number, file in zip(numbers, files, strict=True)
                if number + 1 < plan.files  # No file comes after the last.
            ]
        return messages.Sample(quantiles, counts)

    def start_rounds(self, settled: messages.Splitters) -> None:
        self._operation.start_receiving(self._worker, settled.splitters, settled.first_records)
        self._mapper = Mapper(
            self._operation,
            self.plan,
            self._pieces,
            self._cuts,
            settled.splitters,
            self._order.rounds,
            self._workspace.threads,
            settled.first_records,
            self._order.hashes_files,
            Shortcut(self._sorter.add_batch, self._sorter.batch_bytes) if self._is_alone else None,
        )

    def map(self, round_number: int) -> Mapped:
        """The result is valid until the next round is mapped."""
        return self._mapper.map(round_number, self._workspace.check_cancelled)

    def pack(self, mapped: Mapped) -> Mapped:
        """Returns the IVs as the calls below take them."""
        return self._coder.as_shuffled(mapped)

    def encode(self, packed: Mapped) -> Batch:
        """Returns the messages to send."""
        batch = self._coder.encode(packed)
        self._payload_bytes += batch.payload_bytes
        self._plain_bytes += int(batch.segment_bytes.sum())
        return batch

    def keep_known(self, packed: Mapped) -> Known:
        """Copy what `decode` needs, so that the next round can be mapped before that."""
        return self._coder.keep_known(packed)

    def decode(self, round_number: int, known: Known, arrivals: Arrivals) -> None:
        """The rounds must be decoded in their order."""
        if self._is_alone:
            return
        with self._coder.decode(known, arrivals) as decoded:
            self._received_bytes += decoded.received_bytes
            self._sorter.add(round_number, decoded.lengths, decoded.data)

    def end_mapping(self) -> None:
        self._mapper.release()

    @property
    def part_bytes(self) -> list[int]:
        """What the files that it counts add to each part, if a part is just its records."""
        sizes: list[int] = self._mapper.part_bytes.tolist()
        return sizes

    def end_rounds(self) -> None:
        self._coder.release()
        self._reader.check_unchanged()
        if self._workspace.spool.spilled_bytes:  # Memory is short, and the sort needs all of it.
            return_freed_memory()

    def select(self) -> SortedRange:
        """Start to sort, as far as it takes to tell how many records the operation keeps."""
        operation, workspace, sorter = self._operation, self._workspace, self._sorter
        records = sorter.records
        chunks = sorter.sorted_chunks(operation.codec.chunk_bytes, workspace.check_cancelled)
        sorted_range, self._selected = operation.select(chunks, records, workspace.spool)
        self._kept_records = sorted_range.records
        return sorted_range

    def write(
        self, writer: PartWriter, output_range: OutputRange | None, lake: Lake | None = None
    ) -> None:
        """Finish sorting, and reduce. A job that `needs_output_range` must be given one."""
        by_part = self._operation.by_part(self._worker, self._selected)
        if (partitioner := self._order.job.partitioner) and partitioner.rule == "each":
            own = range(*partitioner.bounds[self._worker : self._worker + 2])
            output_range = output_ranges.evenly(self._kept_records, own)
        if output_range:
            by_part = output_ranges.by_part(self._operation.layout, self._selected, output_range)
            self._kept_records -= output_range.drops_first
        size, pieces = 0, []
        with closing(writer):
            for piece, chunks in self._reduced(by_part, lake):
                start = size
                writer.start_piece(piece.part)
                for chunk in chunks:
                    self._workspace.check_cancelled()
                    writer.write(chunk, size)
                    size += len(chunk)
                pieces.append(piece._replace(size=size - start, hash=writer.end_piece()))
            self._part = WrittenPart(self._worker, size, pieces, writer.finish())

    def _reduced(
        self, by_part: Iterator[tuple[int, Iterator[Bytes]]], lake: Lake | None
    ) -> Iterator[tuple[Piece, Iterable[Buffer]]]:
        operation, workspace = self._operation, self._workspace
        for part, chunks in by_part:
            if not lake:
                yield Piece(part, 0), operation.reduce(chunks, workspace.threads)
                continue
            sorter = self._new_sorter(keyed.LAYOUT, chunk_bytes=operation.codec.chunk_bytes)
            cutter = LakeCutter(lake, operation, workspace.threads)
            for folder, data, weight in cutter.pieces(chunks, sorter, workspace.check_cancelled):
                yield Piece(part, 0, None, folder, weight), [data]

    def outcome(self) -> messages.Outcome:
        reduced, workspace = self._sorter.tally, self._workspace
        first_key, last_key = (
            key and key[:MAX_SPLITTER_BYTES] for key in (reduced.first_key, reduced.last_key)
        )
        packer = self._packer if self._operation.numbers_records else None
        return messages.Outcome(
            digests=self._mapper.digests(),
            mapped=_count(self._mapper.tally),
            reduced=_count(reduced),
            ordered=reduced.ordered,
            first_key=first_key,
            last_key=last_key,
            part=self._part,
            payload_bytes=self._payload_bytes,
            plain_bytes=self._plain_bytes,
            received_bytes=self._received_bytes,
            random_key_bytes=packer.restored_key_bytes if packer else 0,
            spilled_bytes=workspace.spool.spilled_bytes + workspace.read_ahead.spilled_bytes,
            dropped_records=reduced.records - self._kept_records,
            printed=self._operation.printed,
            doubts=self._operation.codec.doubts,
            part_records=sorted(self._operation.part_records.items()),
        )

    def _new_sorter(self, layout: Layout, chunk_bytes: int = 0) -> Sorter:
        """It gets the IVs of each round, or else chunks of this size."""
        input_bytes, shares, workspace = int(self._cuts[-1]), self.design.shares, self._workspace
        share = shares[self._worker] / shares.sum()
        size = int(input_bytes * self._operation.expansion(input_bytes) * share)
        forecast = Forecast(size, self.design.files, len(self._order.rounds))
        if chunk_bytes:
            forecast = Forecast(size, 1, size // chunk_bytes + 1)
        return Sorter(
            layout,
            workspace.spool,
            workspace.budget.workspace_bytes,
            forecast,
            workspace.threads,
        )
