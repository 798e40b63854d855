"""The master's side of a commit. The sink says where its committer runs, and the steps are alike.

The token is on the master's disk before the commit begins, so a later master repeats the commit.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import TypeVar

import trio

from cdcnet.base.errors import CdcError, ClusterError, JobError, NodeLostError, first_error
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.daemon.master.placing import storing
from cdcnet.daemon.master.queue.entry import QueueEntry
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.daemon.master.running.delivery import Verified, place_parts
from cdcnet.io.sinks.base import Site
from cdcnet.io.sources.base import Source
from cdcnet.model.dataset import Contents
from cdcnet.model.fields import DATASET_PREFIX
from cdcnet.net.link import Link
from cdcnet.proto import services
from cdcnet.proto.stored.job_records import Commit

Answer = TypeVar("Answer")

log = logging.getLogger("cdcnet")


class Committing:
    """By itself, it commits nothing."""

    def __init__(self, entry: QueueEntry, registry: WorkerRegistry, catalog: Catalog) -> None:
        self._entry = entry
        self._registry = registry
        self._catalog = catalog

    def state(self) -> str | None:
        """The output is in this state as the job is accepted."""
        return self._entry.sink.seen

    async def resume(self) -> bool:
        """Finish what an earlier master has recorded. Returns False if the job is to run again."""
        return False

    def check(self) -> None:
        """Raise if the job should not even start."""

    async def stage(self, workers: JobWorkers, attempt: str) -> None:
        """It comes before each attempt."""

    async def prepare(self, workers: JobWorkers, verified: Verified) -> None:
        """The job can still fail after it, or make another attempt."""

    async def commit(self, workers: JobWorkers) -> None:
        """The job can no longer be cancelled once this has recorded the commit."""

    async def deliver(self, workers: JobWorkers, verified: Verified, source: Source | None) -> None:
        """`source` is the input, if a worker can tell whether that has changed."""
        await self.prepare(workers, verified)
        if source:
            await workers.require_unchanged(source)
        await self.commit(workers)

    async def end(self) -> None:
        """It comes last, whatever has become of the job."""


class _Recorded(Committing, ABC):
    """Another host runs the committer."""

    async def resume(self) -> bool:
        await self._finish(self._registry.links)
        return True

    async def commit(self, workers: JobWorkers) -> None:
        entry = self._entry
        if entry.record.target:  # What has none replaces nothing.
            assert entry.result_of_commit
            await entry.begin_commit(Commit(entry.result_of_commit(None)))
            await self._finish(workers.links)

    async def _finish(self, links: Mapping[int, Link]) -> None:
        entry = self._entry
        try:
            state = await self._order(links)
        except CdcError:
            entry.is_committing = False
            await entry.save(commit=None)  # No later master may commit what is about to be aborted.
            raise
        entry.change(made=(state,), token=None)

    @abstractmethod
    async def _order(self, links: Mapping[int, Link]) -> str:
        """Returns the state that the commit has made."""


class _ByClient(_Recorded):
    async def prepare(self, workers: JobWorkers, verified: Verified) -> None:
        await self._entry.client.collect(verified.folder, list(verified.parts), verified.nodes)

    async def _order(self, links: Mapping[int, Link]) -> str:
        entry, owner = self._entry, self._entry.owner
        with suppress(NodeLostError), first_error():
            async with trio.open_nursery() as nursery:
                if owner:
                    nursery.start_soon(owner.watch)
                    state = await entry.client.commit(entry.replaceable())
                    nursery.cancel_scope.cancel()
                    return state
        raise ClusterError(
            "the job's client left as it committed, so the output is the earlier one or the new "
            "one",
            "run the job again",
        )


class _ByWorkers(_Recorded):
    async def stage(self, workers: JobWorkers, attempt: str) -> None:
        entry, leader = self._entry, workers[workers.nodes[0]]
        await leader.stage_output(
            entry.sink.packed(), attempt, entry.replaceable(), entry.record.token
        )
        entry.change(token=None)

    async def prepare(self, workers: JobWorkers, verified: Verified) -> None:
        entry, leader, parts = self._entry, workers[workers.nodes[0]], verified.for_workers(workers)
        await entry.save(token=b"")
        if token := await leader.start_output(parts):
            await entry.save(token=token)
        senders = sorted(set(parts.senders))
        sent = (
            await workers.ask(lambda node: workers[node].send_output(parts, token), senders)
        ).values()
        workers.traffic.add(sum(network_bytes for _, network_bytes in sent))
        entry.change(
            token=await leader.prepare_output(parts, token, [receipt for receipt, _ in sent])
        )

    async def end(self) -> None:
        entry = self._entry
        sink, token = entry.sink.packed(), entry.record.token
        try:
            await _on_any(self._registry.links, lambda worker: worker.end_output(sink, token))
        except CdcError as error:
            log.warning("job %s: cannot clean up at %s: %s", entry.id, entry.record.target, error)

    async def _order(self, links: Mapping[int, Link]) -> str:
        entry = self._entry
        token, replaceable = entry.record.token or b"", entry.replaceable()
        return await _on_any(
            links, lambda worker: worker.commit_output(entry.sink.packed(), token, replaceable)
        )


async def _on_any(
    links: Mapping[int, Link], call: Callable[[services.Worker], Awaitable[Answer]]
) -> Answer:
    """Any worker can do it, or find that it has been done."""
    for link in links.values():
        try:
            return await call(link.worker)
        except NodeLostError:
            continue
    raise ClusterError(
        "no worker was left to finish the output, so it may be the earlier one",
        "start them, and submit the job again",
    )


class _InCatalog(Committing):
    """The catalog records the commit itself, as only it knows the version that is to come."""

    _contents: Contents
    _copies: int

    @property
    def _name(self) -> str:
        return self._entry.record.target.removeprefix(DATASET_PREFIX)

    def state(self) -> str | None:
        return self._catalog.folder_of(self._name)

    async def resume(self) -> bool:
        commit = self._entry.record.commit
        return bool(commit and await self._catalog.has_committed(self._name, commit.version))

    def check(self) -> None:
        entry = self._entry
        self._catalog.require_unchanged(self._name, entry.sink.replaces)
        # The record may be from a backup, or from before another master's time.
        if entry.record.restarts and self.state() not in entry.replaceable():
            raise JobError(
                f"dataset {self._name} was changed while this job's master was away, so the job "
                "changes nothing",
                "submit it again",
            )

    async def prepare(self, workers: JobWorkers, verified: Verified) -> None:
        self._contents, made = await place_parts(self._entry, workers, verified)
        self._copies = made.copies
        await storing.seal(workers, self._catalog, self._name, made)

    async def commit(self, workers: JobWorkers) -> None:
        await storing.commit(
            self._entry,
            workers,
            self._catalog,
            self._name,
            self._contents,
            self._copies,
            self._entry.sink.replaces,
        )


SITES: dict[Site, type[Committing]] = {
    "nowhere": Committing,
    "client": _ByClient,
    "workers": _ByWorkers,
    "catalog": _InCatalog,
}
