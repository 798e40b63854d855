"""One job on the cluster: make attempts until one is verified and delivered."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import msgspec
import numpy as np
import trio

from cdcnet.base.arrays import Flags
from cdcnet.base.errors import (
    BadRecordError,
    DecodingError,
    InputError,
    MulticastError,
    ReplicaError,
    first_error,
)
from cdcnet.base.limits import MAX_CALLBACK_S
from cdcnet.coding import schemes
from cdcnet.coding.planner.transfers import WORTH_REPEATING
from cdcnet.coding.schemes.holders import part_bounds
from cdcnet.coding.schemes.model import Design
from cdcnet.coding.schemes.scheme import counted_figures
from cdcnet.daemon.master.datasets.service import DatasetService
from cdcnet.daemon.master.placing.choosing import PlanChooser
from cdcnet.daemon.master.placing.distribution import probe_mtu
from cdcnet.daemon.master.placing.network_probe import NetworkProbe
from cdcnet.daemon.master.queue.entry import QueueEntry
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.daemon.master.running import repeats
from cdcnet.daemon.master.running.committing import Committing
from cdcnet.daemon.master.running.coordinator import AttemptCoordinator
from cdcnet.daemon.master.running.delivery import Copying, Repeat, Verified
from cdcnet.daemon.master.running.job_input import JobInput, Plan
from cdcnet.daemon.master.running.orders import order_attempt, order_repeat
from cdcnet.daemon.master.running.stragglers import StragglerMonitor
from cdcnet.engine.executor.planning import guess_profile
from cdcnet.engine.executor.reporting import History, Success, write_report
from cdcnet.engine.executor.verify import verify
from cdcnet.engine.operations import open_operation
from cdcnet.formats.keys.doubts import refuse_uncleared
from cdcnet.io.sinks import unpack_sink
from cdcnet.io.sinks.staged import ranges_by_file
from cdcnet.io.sources import unpack_source
from cdcnet.model import requests
from cdcnet.model.design import DesignSpec
from cdcnet.model.job import Job
from cdcnet.model.report import Report, Seconds
from cdcnet.model.splits import Home
from cdcnet.proto import messages


@dataclass(frozen=True)
class Shared:
    """What all jobs use of the master."""

    datasets: DatasetService
    network_probe: NetworkProbe
    attempts: dict[str, AttemptCoordinator]


class _Straggling(Exception):
    def __init__(self, reasons: Mapping[int, str]) -> None:
        self.reasons = reasons


class Run:
    def __init__(
        self,
        shared: Shared,
        entry: QueueEntry,
        workers: JobWorkers,
        committing: Committing,
        job: Job,
        wanted: DesignSpec | None,
    ) -> None:
        """`wanted` is the design for the whole cluster, unless the planner or a dataset sets it."""
        self._shared = shared
        self._entry = entry
        self._workers = workers
        self._committing = committing
        self._job = job
        self._operation = open_operation(job)
        self._sink = unpack_sink(job.sink)
        self._copies = self._sink.copies_on(len(workers.hosts.workers))
        self._size = unpack_source(job.source).size
        guess = guess_profile(self._operation, self._size)
        self._chooser = PlanChooser(
            shared.network_probe, job.settings, self._size, guess, self._copies
        )
        self._input = JobInput(shared.datasets, self._chooser, entry, workers, job, wanted)
        self._queued_s = entry.seconds
        self._attempts = 0
        self._slow: list[int] = []
        self._compressed = False  # It says whether the last attempt was.

    async def finish(self) -> Report:
        """Each failure that another plan may avoid leads to another attempt."""
        while True:
            try:
                success = await self._workers.retrying(self._try)
                await self._workers.traffic.read_counters()
                return self._report(success)
            except _Straggling as found:
                self._workers.drop(found.reasons)
                self._slow += found.reasons
            except MulticastError as error:
                sending = self._chooser.sending(compress=False)
                if await probe_mtu(self._workers, sending, has_failed=True):
                    continue
                if not self._chooser.may_fall_back:
                    raise
                self._shared.network_probe.multicast_failed()
                who = "auto" if self._chooser.picks_transport else "the job"
                self._workers.note(f"{who} does without multicast: {error.cause}")
            except (ReplicaError, BadRecordError) as error:
                if await self._input.find_corrupt_replicas():
                    continue
                # Libraries that looked alike may still differ on this data.
                if not (self._compressed and isinstance(error, DecodingError)):
                    raise
                self._chooser.stop_compressing()
                self._workers.note("went on without compression, as holders disagreed with it")

    async def _try(self) -> Success:
        entry, workers = self._entry, self._workers
        job, plan = self._arranged(await self._input.plan())
        operation = self._operation
        placed, record_counts, counted = plan.placed, self._shared.datasets.record_counts, None
        numbers_dataset = placed.is_dataset and operation.numbers_records
        version = " ".join(folder for folder, _ in placed.folders)
        if numbers_dataset and (
            firsts := record_counts.first_records(version, self._job.format, len(placed.files))
        ):
            counted = messages.Splitters([], firsts)
        order = await self._order(job, plan, is_counted=counted is not None)
        await self._committing.stage(workers, order.attempt)
        self._attempts += 1
        self._compressed = plan.compress
        await workers.traffic.enter("shuffle")
        await entry.announce("codegen")
        coordinator = self._coordinator(plan.design, order, counted)
        outcomes = await self._attempt(order, coordinator)
        labels = [workers.links[node].label for node in order.nodes]
        await trio.to_thread.run_sync(
            verify, operation, outcomes, labels, plan.design.holds, plan.placed.files
        )
        refuse_uncleared((outcome.doubts for outcome in outcomes), job.description)
        if numbers_dataset:
            first_records = coordinator.splitters.first_records
            record_counts.remember(version, self._job.format, first_records)
        for outcome in outcomes:
            for note in outcome.notes:
                workers.note(note)
        success = Success(
            order,
            plan.design,
            schemes.figures(order.design) if plan.is_as_built else counted_figures(plan.design),
            outcomes,
            operation.seed,
            coordinator.seconds,
            plan.labels.weights,
            coordinator.hub_bytes,
        )
        entry.result_of_commit = lambda _: requests.Finished(self._report(success))
        parts, sink = [outcome.part for outcome in outcomes], order.job.sink
        make_again = partial(self._make_again, plan, order, outcomes, coordinator.splitters)
        verified = Verified(
            sink,
            lake.files if (lake := self._sink.lake) else operation.output_format,
            order.attempt,
            [
                Home(part.size, (node,), order.attempt, part.number)
                for part, node in zip(parts, order.nodes, strict=True)
            ],
            ranges_by_file(
                parts,
                job.partitioner.parts
                if job.partitioner and job.partitioner.rule != "each"
                else None,
                lake,
            ),
            parts,
            Copying(order, placed.division.long_records, self._copies, make_again),
        )
        await workers.traffic.enter("output")
        await self._committing.deliver(workers, verified, self._input.watched)
        return success

    def _arranged(self, plan: Plan) -> tuple[Job, Plan]:
        """Parts that belong on certain workers set their shares, which depend on who is left."""
        job, partitioner, count = self._job, self._job.partitioner, len(plan.nodes)
        if not partitioner:
            return job, plan
        if partitioner.rule == "each":
            bounds, shares = np.arange(count + 1) * partitioner.parts, None
        elif self._sink.wanted_nodes(partitioner):
            bounds = part_bounds(partitioner.parts, self._workers.hosts.weights, plan.nodes)
            shares = (np.diff(bounds) * count).clip(min=1)
        else:
            return job, plan
        partitioner = msgspec.structs.replace(partitioner, bounds=tuple(bounds.tolist()))
        job = msgspec.structs.replace(job, partitioner=partitioner)
        return job, plan if shares is None else replace(
            plan, design=replace(plan.design, shares=shares)
        )

    async def _order(self, job: Job, plan: Plan, is_counted: bool) -> messages.RunAttempt:
        workers, folder = self._workers, self._entry.new_folder()
        if plan.transport.needs_ip_multicast:
            await probe_mtu(workers, plan.sending)
        job = self._input.job_on(plan.placed, job)
        order = partial(
            order_attempt, folder, job, self._operation, plan, workers, is_counted=is_counted
        )
        try:
            return order(memory_share=workers.reservation.share)
        except InputError:
            # Its long records need more than it has reserved. If all is too little, this raises.
            with_all = order(memory_share=1.0)
        await workers.reservation.make_exclusive()
        return with_all

    def _coordinator(
        self, design: Design, order: messages.RunAttempt, splitters: messages.Splitters | None
    ) -> AttemptCoordinator:
        links = [self._workers.links[node] for node in order.nodes]
        return AttemptCoordinator(self._entry, self._operation, design, order, links, splitters)

    async def _make_again(
        self,
        plan: Plan,
        first: messages.RunAttempt,
        outcomes: Sequence[messages.Outcome],
        splitters: messages.Splitters,
        goal: Flags | None,
    ) -> list[Repeat]:
        """A part that comes out with the hash of the verified one is a copy of it.

        Any worker may get one, unless the `goal` says which.
        """
        if not (plan.transport.crosses_once and plan.coding):
            return []
        originals = [outcome.part.stored for outcome in outcomes]
        stored_bytes = np.array([part.stored_bytes if part else 0 for part in originals])
        wire_bytes = sum(outcome.wire_bytes for outcome in outcomes)
        zones = np.array(plan.labels.zones or [0] * len(outcomes))
        found = []
        any_deals = repeats.deals(plan.design.shares, zones, self._copies - 1)
        for deal in any_deals if goal is None else repeats.deals_towards(goal):
            if wire_bytes * WORTH_REPEATING >= stored_bytes[deal.is_useful].sum():
                break
            design = repeats.renumbered(plan.design, deal.workers)
            nodes = np.array(first.nodes)[deal.workers].tolist()
            order = order_repeat(
                self._entry.new_folder(), first, design, nodes, plan, self._workers
            )
            again = await self._attempt(order, self._coordinator(design, order, splitters))
            copies = {
                part: nodes[part]
                for part in np.flatnonzero(deal.is_useful).tolist()
                if again[part].part.stored == originals[part]
            }
            found.append(Repeat(order.attempt, copies))
        return found

    async def _attempt(
        self, order: messages.RunAttempt, coordinator: AttemptCoordinator
    ) -> list[messages.Outcome]:
        async def watch() -> None:
            raise _Straggling(
                await StragglerMonitor(self._workers, order, coordinator).find_stragglers(
                    self._can_spare
                )
            )

        self._shared.attempts[order.attempt] = coordinator
        try:
            with first_error():
                async with trio.open_nursery() as nursery:
                    if not order.is_repeat:  # Leaving out a worker now would lose its part.
                        nursery.start_soon(watch)
                    replies = await self._workers.ask(
                        lambda node: self._workers[node].run_attempt(order), order.nodes
                    )
                    nursery.cancel_scope.cancel()
        finally:
            del self._shared.attempts[order.attempt]
        return list(replies.values())

    def _can_spare(self, nodes: Collection[int]) -> bool:
        """Whether the others have all the input, and can keep the output as safe."""
        workers, copies = self._workers, self._copies
        others = [node for node in workers.nodes if node not in nodes]
        zones, left = (
            {workers.hosts.nodes[n].zone for n in some} for some in (workers.nodes, others)
        )
        keeps_copies = len(others) >= copies and len(left) >= min(copies, len(zones))
        is_wanted = any(node in nodes for node in self._sink.wanted_nodes(self._job.partitioner))
        return keeps_copies and not is_wanted and self._input.is_complete_on(others)

    def _report(self, success: Success) -> Report:
        place_s = self._input.seconds
        seconds = Seconds(
            place=place_s,
            total=self._entry.seconds - place_s,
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
        sent = self._workers.traffic.totals
        history = History(
            self._entry.id, self._size, seconds, self._attempts, lost, slow, notes, sent
        )
        return write_report(success, history)
