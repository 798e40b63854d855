"""The job that makes an epoch's parts, and their removal."""

from collections.abc import Mapping

import trio

from cdcnet.base.errors import JobError
from cdcnet.base.ranges import JoinedRanges
from cdcnet.base.tasks import gather
from cdcnet.daemon.master.epochs.dealing import arrange
from cdcnet.daemon.master.epochs.epoch import Epoch, Rank
from cdcnet.daemon.master.jobs.service import JobService
from cdcnet.daemon.master.membership.member import Member, for_each
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.daemon.master.queue.entry import KeptParts
from cdcnet.daemon.store.store import new_id
from cdcnet.engine.operations.random_order import RandomOrderSpec
from cdcnet.io.sinks.epoch import EpochSink, Wanted
from cdcnet.io.sources.dataset import DatasetSource
from cdcnet.model import requests
from cdcnet.model.dataset import StoredFile
from cdcnet.model.fields import DATASET_PREFIX
from cdcnet.model.job import Job, unpack
from cdcnet.model.reading import FileRange
from cdcnet.model.requests import Finished, expect
from cdcnet.model.splits import DatasetVersion

_END_TIMEOUTS = 6


def new_folder() -> str:
    """It is named like a job's, so that a daemon that starts removes what is left of it."""
    return f"{new_id()}-0"


class EpochMaker:
    def __init__(self, jobs: JobService, registry: WorkerRegistry) -> None:
        self._jobs = jobs
        self._registry = registry

    async def make(self, epoch: Epoch, folder: str) -> None:
        """Make the parts that ranks lack. If this is cancelled, it waits for its job to end."""
        await self._registry.await_workers(0)
        lacking = {
            number: rank
            for number, rank in epoch.ranks.items()
            if not rank.has_part and (epoch.folders == [folder] or not rank.has_left)
        }
        order = requests.Order(new_id(), requests.Submit(self._job(epoch, folder, lacking)))
        entry = await self._jobs.submit(None, order, arrange)
        try:
            result = await entry.await_end()
        except trio.Cancelled:
            if epoch.is_over:  # Otherwise the master is stopping, and the job with it.
                entry.scope.cancel()
                with trio.move_on_after(_END_TIMEOUTS * self._registry.timeout_s, shield=True):
                    await entry.await_end()
            raise
        epoch.notes = expect(result, Finished).report.notes
        assert entry.kept_parts
        _hand_out(epoch, folder, lacking, entry.kept_parts)

    async def remove(self, folders: list[str]) -> None:
        """A worker that is down has removed them itself."""
        links = self._registry.links

        async def drop(member: Member) -> None:
            await member.ask(lambda _: gather(links[member.node].worker.drop_folder, folders))

        await for_each(map(self._registry.members.__getitem__, links), drop)

    def _job(self, epoch: Epoch, folder: str, ranks: Mapping[int, Rank]) -> Job:
        contents, seed = epoch.contents, epoch.terms.seed
        wanted = [
            Wanted(positions.start, positions.stop, self._best_nodes(rank))
            for number, rank in ranks.items()
            for positions in epoch.layout.part(number)
        ]
        return Job(
            f"epoch {DATASET_PREFIX}{epoch.name}, seed {seed}",
            DatasetSource(contents.size, [DatasetVersion(epoch.name, contents.folder)]).packed(),
            epoch.format,
            RandomOrderSpec(seed).packed(),
            EpochSink(folder, seed, epoch.records, wanted).packed(),
        )

    def _best_nodes(self, rank: Rank) -> tuple[int, ...]:
        """With none, the part may be made anywhere."""
        usable = [node for node in self._registry.links if node not in rank.avoided_nodes]
        nearby = [node for node in self._registry.nodes_beside(rank.client) if node in usable]
        return tuple(nearby or (usable if rank.avoided_nodes else ()))


def _hand_out(epoch: Epoch, folder: str, ranks: Mapping[int, Rank], kept: KeptParts) -> None:
    files = unpack(kept.sink, [EpochSink], "sink").files
    pieces = [
        (piece, link)
        for part, link in zip(kept.parts, kept.links, strict=True)
        for piece in part.pieces
    ]
    if [piece.part for piece, _ in pieces] != list(range(len(files))):
        raise JobError(
            "verification failed: a worker has other records of the epoch than the seed gives it",
            "check the hosts' memory and disks",
        )
    pieces.sort(key=lambda made: files[made[0].part].start)
    permutation = JoinedRanges(range(files[piece.part].records) for piece, _ in pieces)
    for number, rank in ranks.items():
        rank.ranges, rank.holders = [], []
        for positions in epoch.layout.part(number):
            for index, records in permutation.overlaps(positions.start, positions.stop):
                piece, link = pieces[index]
                assert piece.hash is not None
                file = StoredFile(piece.part, piece.size, piece.hash, (link.node,))
                rank.ranges.append(FileRange(folder, file, records.start, len(records)))
                rank.holders.append(link)
