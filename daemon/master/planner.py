"""Settle a job's design, transport and compression: as the user said, or by the cost model."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import trio

from cdcnet import schemes
from cdcnet.base import zstd
from cdcnet.base.errors import BadRecordError, InputError, ReplicaError
from cdcnet.base.units import show_r, show_size
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.survey import Survey
from cdcnet.net import transports
from cdcnet.net.transports.traits import Traits
from cdcnet.planner import choice, cost, link
from cdcnet.proto import messages
from cdcnet.proto.messages import Findings
from cdcnet.specs.data import Data
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.settings import Settings

Result = TypeVar("Result")
_LEAST_SAMPLED_BYTES = 256 * 1024  # less is sent before a sample could be taken
_LEAST_COMPRESSION = 1.1


@dataclass(frozen=True)
class Specimen:
    """Where the input can be sampled."""

    node: int
    request: messages.Assay


class Planner:
    def __init__(self, survey: Survey, settings: Settings, size: int, guess: Data) -> None:
        """`guess` stands for the data until a worker has some."""
        self._survey = survey
        self._settings = settings
        self._size = size
        self._is_sampled = False
        self._holders_disagree = False
        self._zone_goodput: float | None = None
        self.data = guess
        self.picks_transport = settings.transport == "auto" or (
            settings.transport is None and settings.scheme == "auto"
        )
        self.probe_s = 0.0
        # Of the last choice.
        self.coding = settings.coding
        self.notes: list[str] = []

    async def choose(
        self, crew: Crew, fixed: DesignSpec | None, upload: bool, specimen: Specimen | None
    ) -> tuple[DesignSpec, Traits]:
        """`fixed` is the design, unless that is to be chosen too."""
        self.notes = []
        candidates = self._candidates(crew)
        if fixed and len(candidates) == 1 and not (self.picks_transport and crew.labels.zones):
            return fixed, self._usable(fixed, candidates[0])

        specs = [fixed] if fixed else await trio.to_thread.run_sync(self._specs, crew)
        await self._sample(crew, specimen)
        found = await self._findings(crew, self._survey.findings)
        if self.picks_transport and not found.hub_goodput:
            candidates = [one for one in candidates if not one.through_master]
        if crew.labels.zones:
            self._zone_goodput = await self._timed(self._survey.zone_goodput(crew))
        best = await self._best(specs, candidates, found, upload)
        self.coding = best.coding
        self.notes = [
            f"auto chose {best.scheme}, r = {show_r(best.r)}, {best.transport}"
            f"{'' if best.coding or best.r == 1 else ' with no coding'} for the {found.network} "
            f"network of {show_size(found.goodput)}/s, and predicted {best.seconds:.3g} s"
        ]
        spec = next(spec for spec in specs if (spec.scheme, spec.r) == (best.scheme, best.r))
        return spec, self._usable(spec, transports.find(best.transport))

    def _specs(self, crew: Crew) -> list[DesignSpec]:
        """What was asked of the whole cluster, for the workers that are left."""
        hosts, settings, workers = crew.hosts, self._settings, len(crew.nodes)
        labels, listed = hosts.labels_of(hosts.workers), len(hosts.workers)
        max_r = settings.max_r or choice.default_max_r(workers)
        specs = schemes.candidates(listed, settings.r, max_r, settings.shares, labels)
        return list(dict.fromkeys(schemes.refit(spec, workers, crew.labels) for spec in specs))

    async def compresses(
        self, crew: Crew, spec: DesignSpec, transport: Traits, specimen: Specimen, is_shared: bool
    ) -> bool:
        """`is_shared` is whether any V has several senders, who must then compress it alike."""
        wish = self._settings.compress
        is_free = self._is_on_one_machine(crew) and not self._settings.rate
        if wish == "none" or self._holders_disagree or len(crew.nodes) == 1:
            return False
        if wish == "auto" and is_free:
            return False
        await self._sample(crew, specimen)
        if wish == "auto":
            if self.data.compression < _LEAST_COMPRESSION:
                return False
            found = await self._findings(crew, self._survey.glance)
            if not (await self._best([spec], [transport], found, upload=False)).compressed:
                return False
        libraries = sorted({crew.facts[node].zstd for node in crew.nodes})
        if zstd.NO_LIBRARY in libraries:
            crew.note(
                "nothing is compressed, as a worker's Python was built without zstd; use one that "
                "has it on all"
            )
            return False
        if is_shared and len(libraries) > 1:
            crew.note(
                f"nothing is compressed, as the workers have zstd {' and '.join(libraries)}; "
                "install one version on all"
            )
            return False
        return True

    def stop_compressing(self) -> None:
        self._holders_disagree = True

    def _is_on_one_machine(self, crew: Crew) -> bool:
        return all(crew.facts[node].loopback for node in crew.nodes)

    def _candidates(self, crew: Crew) -> list[Traits]:
        if not self.picks_transport:
            return [transports.find(self._settings.transport or transports.DEFAULT.name)]
        may_code = self._settings.coding and not self._is_on_one_machine(crew)
        return [
            traits
            for traits in transports.every()
            if traits.is_automatic
            and (may_code or not traits.crosses_once)
            and (self._survey.multicast_may_work or not traits.needs_ip_multicast)
        ]

    def _usable(self, spec: DesignSpec, chosen: Traits) -> Traits:
        figures = schemes.figures(spec)
        receivers = figures.receivers if self.coding and figures.groups else 1
        carrier = transports.carrier(chosen, receivers)
        if not carrier.fits(spec.workers, figures.groups):
            most_groups = f"{carrier.max_groups:,}" if carrier.max_groups else "any number"
            raise InputError(
                f"{spec.scheme} at r = {show_r(spec.r)} has {figures.groups:,} groups of "
                f"{spec.workers} workers, and {carrier.name} takes up to {most_groups} and "
                f"{carrier.max_workers}; use flcd, a lower r, or --transport "
                f"{transports.DEFAULT.name}"
            )
        if carrier != chosen and not self.picks_transport:
            why = "with r = " + show_r(spec.r) if self.coding else "with no coding"
            self.notes.append(
                f"{why}, each message has one receiver, so it went by {carrier.name} and not by "
                f"{chosen.name}"
            )
        # A job that will send nothing by multicast must not fail for the lack of it.
        return carrier if chosen.needs_ip_multicast else chosen

    async def _best(
        self,
        specs: Sequence[DesignSpec],
        candidates: Sequence[Traits],
        found: Findings,
        upload: bool,
    ) -> cost.Prediction:
        on = cost.Conditions(
            self._size,
            found.network,
            found.goodput,
            upload,
            found.map_rate,
            self.data,
            found.hub_goodput,
            self._zone_goodput,
            self._settings.coding,
        )
        ways = {"none": [False], "zstd": [True], "auto": [False, True]}[self._settings.compress]
        return await trio.to_thread.run_sync(
            lambda: choice.best(choice.predict_all(specs, candidates, on, ways))
        )

    async def _sample(self, crew: Crew, specimen: Specimen | None) -> None:
        if specimen is None or self._is_sampled or self._size < _LEAST_SAMPLED_BYTES:
            return
        call = crew.links[specimen.node].call(specimen.request, messages.Assayed)
        try:
            self.data, self._is_sampled = (await self._timed(call)).data, True
        except (ReplicaError, BadRecordError):
            return  # the attempt will find it too, and knows what to do

    async def _findings(self, crew: Crew, probe: Callable[[Crew], Awaitable[Findings]]) -> Findings:
        settings = self._settings
        if settings.network and settings.rate:
            map_rate = await self._timed(self._survey.map_rate(crew))
            return Findings(settings.network, link.goodput_of(settings.rate), map_rate)
        return await self._timed(probe(crew))

    async def _timed(self, probing: Awaitable[Result]) -> Result:
        began = trio.current_time()
        try:
            return await probing
        finally:
            self.probe_s += trio.current_time() - began
