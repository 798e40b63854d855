"""One job on the cluster: make attempts until one is verified and delivered."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import trio

from cdcnet import schemes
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
from cdcnet.daemon.master.jobs.delivery import PartDelivery
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.master.jobs.forwarding import Forwarding
from cdcnet.daemon.master.jobs.network_probe import NetworkProbe
from cdcnet.daemon.master.jobs.orders import order_attempt
from cdcnet.daemon.master.jobs.staging import InputStaging
from cdcnet.daemon.master.jobs.stragglers import StragglerMonitor
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.executor.planning import guess_profile
from cdcnet.executor.reporting import History, Success, write_report
from cdcnet.executor.verify import verify
from cdcnet.operations import open_operation
from cdcnet.proto import messages
from cdcnet.schemes.scheme import counted_figures
from cdcnet.sinks import unpack_sink
from cdcnet.sources import unpack_source
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.job import Job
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
        job: Job,
        wanted: DesignSpec | None,
    ) -> None:
        """`wanted` is the design for the whole cluster, unless the planner or a dataset sets it."""
        self._services = services
        self._entry = entry
        self._workers = workers
        self._job = job
        self._operation = open_operation(job)
        self._sink = unpack_sink(job.sink)
        self._copies = self._sink.copies_on(len(workers.hosts.workers))
        self._size = unpack_source(job.source).size
        guess = guess_profile(self._operation, self._size)
        self._chooser = PlanChooser(services.network_probe, job.settings, self._size, guess)
        self._staging = InputStaging(
            services.catalog, services.locator, self._chooser, entry, workers, job, wanted
        )
        self._queued_s = trio.current_time() - entry.submitted_at
        self._attempts = 0
        self._slow: list[int] = []
        self._compressed = False  # It says whether the last attempt was.

    async def finish(self) -> Report:
        """Each failure that another plan may avoid leads to another attempt."""
        while True:
            try:
                return write_report(await self._workers.retrying(self._try), self._history())
            except _Straggling as found:
                self._workers.drop(found.reasons)
                self._slow += found.reasons
            except MulticastError as error:
                if not self._chooser.picks_transport:
                    raise
                self._services.network_probe.multicast_failed()
                self._workers.note(f"auto does without multicast: {str(error).rpartition(';')[0]}")
            except (ReplicaError, BadRecordError) as error:
                if await self._staging.find_corrupt_replicas():
                    continue
                # Libraries that looked alike may still differ on this data.
                if not (self._compressed and isinstance(error, DecodingError)):
                    raise
                self._chooser.stop_compressing()
                self._workers.note("went on without compression, as holders disagreed with it")

    async def _try(self) -> Success:
        entry, workers, operation = self._entry, self._workers, self._operation
        plan = await self._staging.plan()
        order = order_attempt(entry.new_folder(), self._job, operation, plan, workers)
        self._attempts += 1
        self._compressed = plan.compress
        await entry.announce("codegen")
        links = [workers.links[node] for node in order.nodes]
        forwarding = Forwarding(plan.design.members, links)
        coordinator = AttemptCoordinator(entry, operation, plan.design, order, forwarding)
        outcomes = await self._attempt(order, coordinator)
        labels = [link.label for link in links]
        await trio.to_thread.run_sync(
            verify, operation, outcomes, labels, plan.design.holds, plan.placed.files
        )
        for outcome in outcomes:
            for note in outcome.notes:
                workers.note(note)
        delivery = PartDelivery(
            entry,
            workers,
            self._services.catalog,
            order,
            [outcome.part for outcome in outcomes],
            operation.output_format,
            plan.placed.division.long_records,
            self._copies,
        )
        await self._sink.deliver(delivery)
        return Success(
            order,
            plan.design,
            schemes.figures(order.design) if plan.is_as_built else counted_figures(plan.design),
            outcomes,
            operation.seed,
            coordinator.seconds,
            plan.labels.weights,
            forwarding.sent_bytes,
        )

    async def _attempt(
        self, order: messages.RunAttempt, coordinator: AttemptCoordinator
    ) -> list[messages.Outcome]:
        async def watch() -> None:
            raise _Straggling(
                await StragglerMonitor(self._workers, order, coordinator).find_stragglers(
                    self._can_spare
                )
            )

        self._services.attempts[order.attempt] = coordinator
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
        workers, copies = self._workers, self._copies
        others = [node for node in workers.nodes if node not in nodes]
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
            probe=self._chooser.probe_s,
        )
        notes = self._workers.all_notes() + self._chooser.notes
        if self._entry.is_client_slow:
            notes.append(
                f"the progress callback took over {MAX_CALLBACK_S:.0f} s, so the job went on "
                "without waiting for it"
            )
        lost, slow = sorted(self._workers.lost), sorted(self._slow)
        return History(self._entry.id, self._size, seconds, self._attempts, lost, slow, notes)
