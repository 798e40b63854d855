"""Before each attempt: get a job's input onto the workers that are left, by a plan that fits."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import trio

from cdcnet import schemes
from cdcnet.base.arrays import Ints
from cdcnet.base.errors import JobError
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.jobs import placement
from cdcnet.daemon.master.jobs.choosing import PlanChooser, SampleSite
from cdcnet.daemon.master.jobs.placement import Placement
from cdcnet.daemon.master.jobs.queue import QueueEntry
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.net.transports.traits import Traits
from cdcnet.proto import messages
from cdcnet.schemes.adapt import adapt
from cdcnet.schemes.model import Design
from cdcnet.schemes.zones import shares_by_zone, within_zones
from cdcnet.specs.design import NOBODY, DesignSpec, Labels
from cdcnet.specs.profile import DataProfile
from cdcnet.specs.records import Extent


@dataclass(frozen=True)
class Plan:
    placed: Placement
    design: Design  # the placement's, for the workers and the replicas that there are
    labels: Labels  # of those workers
    transport: Traits
    coding: bool
    compress: bool
    data: DataProfile

    @property
    def is_as_built(self) -> bool:
        """Whether the scheme, as it is installed now, gives this very design."""
        return self.design is self.placed.design and not self.placed.is_dataset


def _fit(placed: Placement, survivors: Ints, labels: Labels, coding: bool) -> Design:
    design = adapt(placed.design, survivors, placed.holds[:, survivors])
    if not labels.zones or (coding and design.members.shape[1] > 2):
        return design
    shares = design.shares.tolist()
    return within_zones(
        design, labels.zones, shares if placed.spec.shares else shares_by_zone(shares, labels)
    )


class InputStaging:
    def __init__(
        self,
        catalog: Catalog,
        locator: ReplicaLocator,
        planner: PlanChooser,
        entry: QueueEntry,
        workers: JobWorkers,
        request: messages.Submit,
        wanted: DesignSpec | None,
    ) -> None:
        """`wanted` is the design for the whole cluster, unless the planner or a dataset sets it."""
        self._catalog = catalog
        self._locator = locator
        self._planner = planner
        self._entry = entry
        self._workers = workers
        self._request = request
        self._wanted = wanted
        self._placed: Placement | None = None
        self.seconds = 0.0  # spent on making replicas

    async def plan(self) -> Plan:
        placed, transport = await self._place()
        self._placed, survivors = placed, placed.survivors(self._workers)
        labels = self._workers.hosts.labels_of(placed.nodes[worker] for worker in survivors)
        coding = self._planner.coding
        design = await trio.to_thread.run_sync(_fit, placed, survivors, labels, coding)
        if not placed.is_dataset:
            placement.note_unmet_labels(self._workers, placed)
        is_shared = bool(((design.members != NOBODY).sum(axis=1) > 2).any())
        if labels.zones and is_shared and not transport.sends_padding:
            self._workers.note(
                f"coding saves no bytes over {transport.name}, and its messages cross zones; "
                "--no-coding or --transport auto keeps what it can within them"
            )
        compress = await self._planner.compresses(
            self._workers, placed.spec, transport, self._sample_site(placed), is_shared
        )
        return Plan(placed, design, labels, transport, coding, compress, self._planner.data)

    def is_complete_on(self, nodes: Collection[int]) -> bool:
        """Whether these workers have all the input, where it lies now."""
        placed = self._placed
        assert placed
        kept = [node in nodes for node in placed.nodes]
        return not placed.files or bool(placed.holds[:, kept].any(axis=1).all())

    async def find_corrupt_replicas(self) -> bool:
        """Later plans do without them."""
        placed = self._placed
        if not (placed and isinstance(placed.source, str)):
            return False
        (found,) = await self._locator.locate({placed.source: placed.files}, scrub=True)
        self._placed = replace(placed, holds=placed.holds & found.holds[:, list(placed.nodes)])
        survivors = placed.survivors(self._workers)
        return bool((self._placed.holds != placed.holds)[:, survivors].any())

    async def _place(self) -> tuple[Placement, Traits]:
        workers, source = self._workers, self._request.source
        if isinstance(source, messages.Stored):
            return await self._keep(await self._open_dataset(source))
        # Replicas that were paid for are kept. Shared files cost nothing to place again.
        if self._placed and self._placed.files and self._placed.is_complete(workers):
            return await self._keep(self._placed)

        upload = isinstance(source, messages.Files) and not await self._is_shared(source)
        fixed = self._wanted and schemes.refit(self._wanted, len(workers.nodes), workers.labels)
        if upload and self._request.settings.is_plain:
            # Sending the replicas would take more of the network than they then save.
            fixed = schemes.choose(len(workers.nodes), r=1, labels=workers.labels)
        if isinstance(source, messages.Files) and not upload:
            sample_site = self._shared_sample_site(source.extents, source.size)
            spec, transport = await self._planner.choose(workers, fixed, upload, sample_site)
            return await placement.in_place(self._entry, workers, spec, source), transport
        spec, transport = await self._planner.choose(workers, fixed, upload, sample_site=None)
        return await self._make_replicas(spec, source), transport

    async def _keep(self, placed: Placement) -> tuple[Placement, Traits]:
        sample_site = self._sample_site(placed)
        _, transport = await self._planner.choose(self._workers, placed.spec, False, sample_site)
        return placed, transport

    def _shared_sample_site(self, extents: list[Extent], size: int) -> SampleSite:
        return SampleSite(
            self._workers.nodes[0], messages.ProfileJob(self._request.job, extents, [0, size], [0])
        )

    def _sample_site(self, placed: Placement) -> SampleSite:
        """Of the worker that holds most."""
        if not isinstance(placed.source, str):
            return self._shared_sample_site(placed.source, int(placed.cuts[-1]))
        survivors = placed.survivors(self._workers)
        worker = survivors[(np.diff(placed.cuts) @ placed.holds[:, survivors]).argmax()]
        files = np.flatnonzero(placed.holds[:, worker]).tolist()
        request = messages.ProfileJob(self._request.job, placed.source, placed.cuts.tolist(), files)
        return SampleSite(placed.nodes[worker], request)

    async def _is_shared(self, source: messages.Files) -> bool:
        answers = await self._workers.ask(lambda _: messages.CheckShared(source), messages.Answer)
        return all(answer.yes for answer in answers.values())

    async def _make_replicas(
        self, spec: DesignSpec, source: messages.Files | messages.Generated
    ) -> Placement:
        began = trio.current_time()
        await self._entry.announce("place")
        try:
            if isinstance(source, messages.Files):
                return await placement.by_upload(self._entry, self._workers, spec, source)
            name = self._request.job.format.name
            return await placement.by_generation(self._entry, self._workers, spec, name, source)
        finally:
            self.seconds += trio.current_time() - began

    async def _open_dataset(self, source: messages.Stored) -> Placement:
        contents = self._catalog.find(source.name)
        if contents.folder != source.folder:
            raise JobError(
                f"dataset {source.name} was replaced while this job waited; submit it again"
            )
        found = await self._locator.locate_dataset(contents)
        self._workers.drop_disconnected()
        if len(lacking := found.lacking_on(self._workers.nodes)):
            raise self._locator.describe_loss(source.name, contents, lacking, self._workers.lost)
        return await placement.of_dataset(contents, found, self._workers)
