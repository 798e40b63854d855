"""What the master answers to the ranks of training runs.

A *reader* is one rank's `cluster.epoch` or `ShuffledDataset`, in however many processes. Ranks meet
by asking with the same terms. Once all have, one job makes their parts.
"""

from dataclasses import dataclass, field
from functools import partial

import trio

from cdcnet.base.errors import BadRecordError, ClusterError, JobError, ProtocolError
from cdcnet.base.limits import MAX_KEPT_EPOCHS, MAX_OPEN_EPOCHS, RANK_TIMEOUTS
from cdcnet.coding.planner.epoch_layout import EpochLayout
from cdcnet.daemon.master.datasets.service import DatasetService
from cdcnet.daemon.master.epochs import complaints
from cdcnet.daemon.master.epochs.epoch import Epoch, Rank
from cdcnet.daemon.master.epochs.making import EpochMaker, new_folder
from cdcnet.daemon.master.jobs.service import JobService
from cdcnet.daemon.master.membership.registry import REJOIN_S, WorkerRegistry
from cdcnet.formats import require_declared
from cdcnet.model import requests
from cdcnet.model.dataset import Contents
from cdcnet.model.reading import FileRange
from cdcnet.model.records import FormatSpec
from cdcnet.net.link import Link, caller, outcome_of
from cdcnet.proto import messages, services

_CHECKS = 4  # A rank that waits looks so often in a timeout at what the others do.

_Place = tuple[Epoch, int]  # It has an epoch, and the number of a rank in it.


@dataclass
class _Reader:
    name: str
    contents: Contents
    records: int
    links: set[Link] = field(default_factory=set)
    current: _Place | None = None
    next: _Place | None = None


class EpochService(services.Epochs):
    def __init__(
        self, registry: WorkerRegistry, datasets: DatasetService, jobs: JobService
    ) -> None:
        self._registry = registry
        self._datasets = datasets
        self._maker = EpochMaker(jobs, registry)
        self._readers: dict[str, _Reader] = {}
        self._epochs: list[Epoch] = []  # They are in the order in which they were asked for.
        self._nursery: trio.Nursery  # It is there once `run` has started.

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await trio.sleep_forever()

    def client_left(self, client: Link) -> None:
        for key, reader in list(self._readers.items()):
            reader.links.discard(client)
            if not reader.links:
                del self._readers[key]
                self._move(reader, None, None)

    # The requests.

    async def open_epochs(
        self, name: str, version: str | None, reader: str
    ) -> tuple[str, FormatSpec, int]:
        await self._registry.await_workers(0)
        contents = await self._datasets.catalog.pin(name, version, caller())
        require_declared(name, contents.format)
        records = await self._count(name, contents)
        self._readers.setdefault(reader, _Reader(name, contents, records)).links.add(caller())
        return contents.folder, contents.format, records

    async def _count(self, name: str, contents: Contents) -> int:
        try:
            if None in (counts := await self._datasets.record_counts.of_files(contents)):
                await self._registry.await_workers(REJOIN_S)
                counts = await self._datasets.record_counts.of_files(contents)
        except BadRecordError as error:
            raise error.located(f"dataset {name} has a bad record") from None
        if lost := [number for number, count in enumerate(counts) if count is None]:
            absent = self._registry.absent()
            raise self._datasets.locator.describe_loss(name, contents, lost, absent)
        return sum(filter(None, counts))

    async def join_epoch(self, seat: messages.EpochSeat) -> None:
        reader = self._reader(seat.reader)
        epoch, number = place = self._epoch_for(reader, seat), seat.rank
        rank = epoch.ranks.setdefault(number, Rank(seat.reader, seat.trainer, caller()))
        rank.has_left = False
        epoch.is_taken_up |= seat.has_begun
        if seat.is_next:
            self._move(reader, reader.current, place)
        else:
            self._move(reader, place, reader.next if place == reader.current else None)

    async def await_part(
        self, reader: str, timeout_s: float | None, failed: FileRange | None
    ) -> messages.PartLocated:
        if not (place := self._reader(reader).current):
            raise ProtocolError("the reader has joined no epoch")
        epoch, rank = place[0], place[0].ranks[place[1]]
        if failed:
            rank.note_failure(failed)
        await self._wait(epoch, rank, timeout_s or RANK_TIMEOUTS * self._registry.timeout_s)
        notes, epoch.notes = epoch.notes, []  # One rank is enough to show them.
        nearby = self._registry.nodes_beside(caller())
        return messages.PartLocated(rank.ranges, nearby, epoch.contents.sending.compress, notes)

    def _reader(self, key: str) -> _Reader:
        if key not in self._readers:
            raise ProtocolError("the reader has opened no dataset")
        return self._readers[key]

    # Meeting.

    def _epoch_for(self, reader: _Reader, seat: messages.EpochSeat) -> Epoch:
        """Two runs may ask with the same terms. A rank that is taken then starts another epoch."""
        terms = seat.terms
        if terms.version != reader.contents.folder or seat.rank >= terms.world_size:
            raise ProtocolError("the reader asks for an epoch that it cannot be in")
        alike = [epoch for epoch in self._epochs if epoch.terms == terms and not epoch.is_over]
        for epoch in alike:
            if (rank := epoch.ranks.get(seat.rank)) and rank.reader == seat.reader:
                return epoch
        for epoch in alike:
            if seat.rank not in epoch.ranks:
                return epoch
        if len(self._epochs) >= MAX_OPEN_EPOCHS:
            raise ClusterError(f"{MAX_OPEN_EPOCHS} epochs are open already", "close some of them")
        layout = EpochLayout(reader.records, terms)
        self._epochs.append(
            Epoch(reader.name, reader.contents, reader.records, seat.format, layout)
        )
        return self._epochs[-1]

    def _move(self, reader: _Reader, current: _Place | None, following: _Place | None) -> None:
        for place in {reader.current, reader.next} - {current, following}:
            if place:
                place[0].leave(place[1])
        reader.current, reader.next = current, following
        self._advance()

    async def _wait(self, epoch: Epoch, rank: Rank, patience_s: float) -> None:
        """Only the time in which no job is making the epoch counts."""
        call, since = object(), trio.current_time()
        rank.waiting_calls.add(call)
        try:
            while not rank.has_part:
                if call not in rank.waiting_calls:
                    assert epoch.error
                    raise epoch.error
                if rank.has_left:
                    raise JobError(
                        "this dataset has gone on to another epoch", "read one at a time"
                    )
                if epoch.is_due:
                    self._advance()
                if epoch.making:
                    await epoch.changed.wait()
                    since = trio.current_time()
                elif not self._give_up(epoch, trio.current_time() - since, patience_s):
                    with trio.move_on_after(min(self._registry.timeout_s, patience_s) / _CHECKS):
                        await epoch.changed.wait()
        finally:
            rank.waiting_calls.discard(call)

    def _give_up(self, epoch: Epoch, waited_s: float, patience_s: float) -> bool:
        """Ranks that ask for other epochs may be another run's, so theirs get a while to come."""
        # A disagreement must show before any of those ranks gives up and leaves.
        if waited_s < min(self._registry.timeout_s, patience_s / 2):
            return False
        others = complaints.disagreeing(epoch, self._epochs)
        elsewhere = {number for other in others for number in other.ranks}
        if others and elsewhere.issuperset(epoch.missing_ranks):
            error = complaints.of_disagreement(epoch, others[0])
            for one in (epoch, *others):
                one.fail(error)
            return True
        if is_late := waited_s >= patience_s:
            epoch.fail(complaints.of_waiting(epoch, self._epochs, patience_s))
        return is_late

    # Making and removing.

    def _advance(self) -> None:
        for epoch in self._epochs:
            if epoch.is_abandoned and not epoch.is_over:
                epoch.is_over = True
                self._nursery.start_soon(self._remove, epoch)
            elif epoch.is_due and (epoch.folders or self._has_room_for(epoch)):
                epoch.making = trio.CancelScope()
                epoch.folders.append(new_folder())
                epoch.announce_change()
                self._nursery.start_soon(self._make, epoch, epoch.making)

    def _has_room_for(self, epoch: Epoch) -> bool:
        trainers = epoch.trainers
        kept = [
            other
            for other in self._epochs
            if other.folders
            and other.contents.folder == epoch.contents.folder
            and other.trainers & trainers
        ]
        return len(kept) < MAX_KEPT_EPOCHS

    async def _make(self, epoch: Epoch, scope: trio.CancelScope) -> None:
        with scope:
            make = partial(self._maker.make, epoch, epoch.folders[-1])
            if isinstance(
                reply := await outcome_of(make, "the master", "an epoch"), requests.Failure
            ):
                epoch.fail(reply.error())
        epoch.making = None
        epoch.announce_change()

    async def _remove(self, epoch: Epoch) -> None:
        while epoch.making:
            epoch.making.cancel()
            await epoch.changed.wait()
        await self._maker.remove(epoch.folders)
        self._epochs.remove(epoch)
        self._advance()
