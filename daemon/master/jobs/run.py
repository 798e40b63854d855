"""One sort or user's job: make attempts until one is verified and delivered."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import trio

from cdcnet.base.errors import (
    BadRecordError,
    DecodingError,
    MulticastError,
    ReplicaError,
    first_error,
)
from cdcnet.base.limits import MAX_CALLBACK_S
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.jobs.choosing import PlanChooser
from cdcnet.daemon.master.jobs.coordinator import AttemptCoordinator
from cdcnet.daemon.master.jobs.delivery import Result, copies_of, deliver
from cdcnet.daemon.master.jobs.forwarding import Forwarding
from cdcnet.daemon.master.jobs.network_probe import NetworkProbe
from cdcnet.daemon.master.jobs.orders import order_attempt
from cdcnet.daemon.master.jobs.queue import QueueEntry
from cdcnet.daemon.master.jobs.reporting import History, Success, write_report
from cdcnet.daemon.master.jobs.staging import InputStaging
from cdcnet.daemon.master.jobs.stragglers import StragglerMonitor
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.executor.verify import verify
from cdcnet.operations import open_job
from cdcnet.proto import messages
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.profile import DataProfile
from cdcnet.specs.report import Report, Seconds


@dataclass(frozen=True)
class Services:
    """What a job uses of the master."""

    catalog: Catalog
    locator: ReplicaLocator
    network_probe: NetworkProbe
    attempts: dict[str, AttemptCoordinator]


class _Straggling(Exception):
    def __init__(self, reasons: Mapping[int, str]) -> None:
        self.reasons = reasons


class Run:
    def __init__(
        self,
        services: Services,
        entry: QueueEntry,
        workers: JobWorkers,
        request: messages.Submit,
        wanted: DesignSpec | None,
    ) -> None:
        """`wanted` is the design for the whole cluster, unless the planner or a dataset sets it."""
        self._services = services
        self._entry = entry
        self._workers = workers
        self._request = request
        self._job = open_job(request.job)
        source, catalog = request.source, services.catalog
        whole = catalog.find(source.name) if isinstance(source, messages.Stored) else source
        self._size = whole.size
        guess = DataProfile(
            expansion=self._job.expansion(self._size),
            record_bytes=self._job.format.usual_record_bytes,
        )
        self._planner = PlanChooser(services.network_probe, request.settings, self._size, guess)
        self._staging = InputStaging(
            catalog, services.locator, self._planner, entry, workers, request, wanted
        )
        self._queued_s = trio.current_time() - entry.submitted_at
        self._attempts = 0
        self._slow: list[int] = []
        self._compressed = False  # in the last attempt

    async def finish(self) -> Report:
        """Each failure that another plan may avoid leads to another attempt."""
        while True:
            try:
                return write_report(await self._workers.persist(self._try), self._history())
            except _Straggling as found:
                self._workers.drop(found.reasons)
                self._slow += found.reasons
            except MulticastError as error:
                if not self._planner.picks_transport:
                    raise
                self._services.network_probe.multicast_failed()
                self._workers.note(f"auto does without multicast: {str(error).rpartition(';')[0]}")
            except (ReplicaError, BadRecordError) as error:
                if await self._staging.find_corrupt_replicas():
                    continue
                # Libraries that looked alike may still differ on this data.
                if not (self._compressed and isinstance(error, DecodingError)):
                    raise
                self._planner.stop_compressing()
                self._workers.note("went on without compression, as holders disagreed with it")

    async def _try(self) -> Success:
        entry, workers, job = self._entry, self._workers, self._job
        plan = await self._staging.plan()
        order = order_attempt(entry.new_folder(), self._request, job, plan, workers)
        self._attempts += 1
        self._compressed = plan.compress
        await entry.announce("codegen")
        forwarding = Forwarding(plan.design.members, [workers.links[node] for node in order.nodes])
        stages = AttemptCoordinator(entry, job, plan.design, order, forwarding)
        outcomes = await self._attempt(order, stages)
        labels = [workers.links[node].label for node in order.nodes]
        await trio.to_thread.run_sync(
            verify, job, outcomes, labels, plan.design.holds, plan.placed.files
        )
        for outcome in outcomes:
            for note in outcome.notes:
                workers.note(note)
        if output := self._request.output:
            result = Result(order.attempt, job.output_format, plan.placed.long_records, outcomes)
            await deliver(entry, workers, self._services.catalog, output, result)
        return Success(plan, order, outcomes, stages.seconds, forwarding.sent_bytes)

    async def _attempt(
        self, order: messages.RunAttempt, stages: AttemptCoordinator
    ) -> list[messages.Outcome]:
        async def watch() -> None:
            raise _Straggling(
                await StragglerMonitor(self._workers, order, stages).find_stragglers(
                    self._can_spare
                )
            )

        self._services.attempts[order.attempt] = stages
        try:
            with first_error():
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(watch)
                    replies = await self._workers.ask(
                        lambda _: order, messages.Outcome, order.nodes
                    )
                    nursery.cancel_scope.cancel()
        finally:
            del self._services.attempts[order.attempt]
        return list(replies.values())

    def _can_spare(self, nodes: Collection[int]) -> bool:
        """Whether the others have all the input, and can keep the output as safe."""
        workers, output = self._workers, self._request.output
        others = [node for node in workers.nodes if node not in nodes]
        copies = copies_of(output, workers) if isinstance(output, messages.ToDataset) else 1
        zones, left = (
            {workers.hosts.nodes[n].zone for n in some} for some in (workers.nodes, others)
        )
        keeps_copies = len(others) >= copies and len(left) >= min(copies, len(zones))
        return keeps_copies and self._staging.is_complete_on(others)

    def _history(self) -> History:
        place_s = self._staging.seconds
        seconds = Seconds(
            place=place_s,
            total=trio.current_time() - self._entry.submitted_at - place_s,
            queued=self._queued_s,
            probe=self._planner.probe_s,
        )
        notes = self._workers.all_notes() + self._planner.notes
        if self._entry.is_client_slow:
            notes.append(
                f"the progress callback took over {MAX_CALLBACK_S:.0f} s, so the job went on "
                "without waiting for it"
            )
        lost, slow = sorted(self._workers.lost), sorted(self._slow)
        return History(self._entry.id, self._size, self._attempts, seconds, lost, slow, notes)
