"""Settle a job's design, transport and compression: as the user said, or by the cost model."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import msgspec
import trio

from cdcnet.base import zstd
from cdcnet.base.blocks import LEAST_COMPRESSION
from cdcnet.base.errors import BadRecordError, InputError, ReplicaError
from cdcnet.base.units import show_r, show_size
from cdcnet.coding import schemes
from cdcnet.coding.planner import choice, cost, link
from cdcnet.coding.planner.conditions import Conditions, Origin
from cdcnet.daemon.master.placing.network_probe import NetworkProbe
from cdcnet.daemon.master.placing.placement import Placement
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.io.sources import unpack_source
from cdcnet.model import requests
from cdcnet.model.dataset import Sending
from cdcnet.model.design import DesignSpec
from cdcnet.model.job import Job
from cdcnet.model.options import Settings
from cdcnet.model.profile import DataProfile
from cdcnet.model.requests import ProbeResult
from cdcnet.net import transports
from cdcnet.net.transports.traits import Traits

Result = TypeVar("Result")
_LEAST_SAMPLED_BYTES = 256 * 1024  # less is sent before a sample could be taken
_FASTEST_COMPRESSED_LINK = 250_000_000  # Above so many bytes a second, zstd cannot keep up.


@dataclass(frozen=True)
class SampleSite:
    """Where the input can be sampled."""

    node: int
    job: Job
    files: list[tuple[int, int]]


class PlanChooser:
    def __init__(
        self,
        network_probe: NetworkProbe,
        settings: Settings,
        size: int,
        guess: DataProfile,
        copies: int = 1,
        only_places: bool = False,
    ) -> None:
        """`guess` stands for the data until a worker has some. The result is to have `copies`."""
        self._copies = copies
        self._only_places = only_places
        self._remembered = Sending()
        self._network_probe = network_probe
        self._settings = settings
        self._size = size
        self._is_sampled = False
        self._holders_disagree = False
        self._zone_goodput: float | None = None
        self._most_files: int | None = None
        self._compute_s = 0.0
        self.profile = guess
        self.picks_transport = settings.transport == "auto" or (
            settings.transport is None and settings.scheme == "auto"
        )
        self.probe_s = 0.0
        # These are of the last choice.
        self._chosen = transports.DEFAULT
        self.coding = settings.coding
        self.notes: list[str] = []

    @property
    def may_fall_back(self) -> bool:
        """Whether the job may do without multicast, as the user has not asked for it."""
        return self._settings.transport in (None, "auto")

    def remember(self, sending: Sending) -> None:
        """The input is a dataset that was put this way."""
        self._remembered = sending

    def sending(self, compress: bool) -> Sending:
        """Returns how files travel under the last choice."""
        settings, remembered = self._settings, self._remembered
        return Sending(
            self._chosen.name,
            compress,
            settings.multicast_ttl if settings.multicast_ttl != 1 else remembered.multicast_ttl,
            settings.multicast_rate or remembered.multicast_rate,
        )

    async def choose(
        self,
        workers: JobWorkers,
        fixed: DesignSpec | None,
        origin: Origin | None,
        sample_site: SampleSite | None,
    ) -> tuple[DesignSpec, Traits]:
        """`fixed` is the design, unless that is to be chosen too.

        `origin` says where the input comes from, unless it is in place.
        """
        self.notes = []
        candidates = self._candidates(workers)
        if fixed and len(candidates) == 1 and not (self.picks_transport and workers.labels.zones):
            return fixed, self._usable(fixed, candidates[0])

        specs = [fixed] if fixed else await trio.to_thread.run_sync(self._specs, workers)
        await self._sample(workers, sample_site)
        found = await self._measured(workers, self._network_probe.measured)
        if self.picks_transport and not found.hub_goodput:
            candidates = [one for one in candidates if not one.through_master]
        if workers.labels.zones:
            self._zone_goodput = await self._timed(self._network_probe.zone_goodput(workers))
        best = await self._best(specs, candidates, found, origin)
        is_given = self._settings.network and self._settings.rate
        if transports.find(best.transport).needs_ip_multicast and not is_given:
            probe = self._network_probe.multicast_goodput(
                workers, found.goodput, self.sending(False)
            )
            found = msgspec.structs.replace(found, multicast_goodput=await self._timed(probe))
            best = await self._best(specs, candidates, found, origin)
        self._set_notes(best, found)
        self.coding = best.coding
        spec = next(spec for spec in specs if (spec.scheme, spec.r) == (best.scheme, best.r))
        return spec, self._usable(spec, transports.find(best.transport))

    async def design_for(self, workers: JobWorkers, request: requests.ChooseDesign) -> DesignSpec:
        """A design with more files than the input has pieces would be mostly padding."""
        self._most_files, self._compute_s = request.pieces, request.compute_s
        files = [(0, unpack_source(request.sample.source).size)]
        site = SampleSite(request.node, request.sample, files)
        return (await self.choose(workers, None, None, site))[0]

    def _set_notes(self, best: cost.Prediction, found: ProbeResult) -> None:
        network = f"{found.network} network of {show_size(found.goodput)}/s"
        if found.multicast_goodput is not None:
            rate = found.multicast_goodput
            network += f" with multicast at {show_size(rate)}/s" if rate else " with no multicast"
        self.notes.append(
            f"auto chose {best.scheme}, r = {show_r(best.r)}, {best.transport}"
            f"{'' if best.coding or best.r == 1 else ' with no coding'} for the {network}, and "
            f"predicted {best.total_seconds:.3g} s"
        )

    def _specs(self, workers: JobWorkers) -> list[DesignSpec]:
        """What was asked of the whole cluster, for the workers that are left."""
        hosts, settings, left = workers.hosts, self._settings, len(workers.nodes)
        labels, listed = hosts.labels_of(hosts.workers), len(hosts.workers)
        max_r = settings.max_r or choice.default_max_r(left)
        specs = schemes.candidates(listed, settings.r, max_r, settings.shares, labels)
        if most := self._most_files:
            specs = [
                one for one in specs if one.r == 1 or schemes.figures(one).files <= most
            ] or specs
        return list(dict.fromkeys(schemes.refit(spec, left, workers.labels) for spec in specs))

    async def compresses(
        self,
        workers: JobWorkers,
        placed: Placement,
        transport: Traits,
        sample_site: SampleSite,
        is_shared: bool,
    ) -> bool:
        """`is_shared` is whether any V has several senders, who must then compress it alike."""
        wish = self._settings.compress
        is_free = self._is_on_one_machine(workers) and not self._settings.rate
        if wish == "none" or self._holders_disagree or len(workers.nodes) == 1:
            return False
        if wish == "auto" and is_free:
            return False
        await self._sample(workers, sample_site)
        if wish == "auto":
            if self.profile.compression < LEAST_COMPRESSION:
                return False
            # An input comes by multicast or a hub where the link is too slow to spare a probe.
            if not (transport.crosses_once and placed.sending and placed.sending.compress):
                found = await self._measured(workers, self._network_probe.glance)
                if not (await self._best([placed.spec], [transport], found, None)).compressed:
                    return False
        libraries = sorted({workers.facts[node].zstd for node in workers.nodes})
        if zstd.NO_LIBRARY in libraries:
            workers.note(
                "nothing is compressed, as a worker's Python was built without zstd; use one that "
                "has it on all"
            )
            return False
        if is_shared and len(libraries) > 1:
            workers.note(
                f"nothing is compressed, as the workers have zstd {' and '.join(libraries)}; "
                "install one version on all"
            )
            return False
        return True

    def may_compress(self, workers: JobWorkers) -> bool:
        """Whether files may be stored compressed. Any worker may come to read them."""
        has_library = all(workers.facts[node].zstd != zstd.NO_LIBRARY for node in workers.nodes)
        return self._settings.compress != "none" and has_library

    def compresses_transfers(self, workers: JobWorkers) -> bool:
        """Whether to compress a job's upload and its result. No probe is spent on that."""
        settings, known = self._settings, self._network_probe.measured.known(workers)
        if settings.rate:
            is_fast = link.goodput_of(settings.rate) > _FASTEST_COMPRESSED_LINK
        else:
            is_fast = self._is_on_one_machine(workers) or bool(
                known and known.goodput > _FASTEST_COMPRESSED_LINK
            )
        return self.may_compress(workers) and (settings.compress == "zstd" or not is_fast)

    def stop_compressing(self) -> None:
        self._holders_disagree = True

    def _is_on_one_machine(self, workers: JobWorkers) -> bool:
        return all(workers.facts[node].loopback for node in workers.nodes)

    def _candidates(self, workers: JobWorkers) -> list[Traits]:
        if not self.picks_transport:
            return [transports.find(self._settings.transport or self._remembered_transport())]
        may_code = self._settings.coding and not self._is_on_one_machine(workers)
        return [
            traits
            for traits in transports.every()
            if traits.is_automatic
            and (may_code or not traits.crosses_once)
            and (self._network_probe.multicast_may_work or not traits.needs_ip_multicast)
        ]

    def _remembered_transport(self) -> str:
        name = self._remembered.transport
        if name not in transports.names():
            why = "is not installed"
        elif (
            transports.find(name).needs_ip_multicast and not self._network_probe.multicast_may_work
        ):
            why = "no longer gets through"
        else:
            return name
        self._note_fallback(name, why)
        return transports.DEFAULT.name

    def _note_fallback(self, name: str, why: str) -> None:
        self.notes.append(
            f"the dataset was put by {name}, which {why}, so this went by {transports.DEFAULT.name}"
        )

    def _usable(self, spec: DesignSpec, chosen: Traits) -> Traits:
        self._chosen = chosen
        figures = schemes.figures(spec)
        receivers = figures.receivers if self.coding and figures.groups else 1
        carrier = transports.carrier(chosen, receivers)
        fits = carrier.fits(spec.workers, figures.groups)
        is_remembered = self.may_fall_back and not self.picks_transport
        if not fits and is_remembered and chosen != transports.DEFAULT:
            self._note_fallback(chosen.name, "cannot carry this design")
            return self._usable(spec, transports.DEFAULT)
        if not fits:
            most_groups = f"{carrier.max_groups:,}" if carrier.max_groups else "any number"
            raise InputError(
                f"{spec.scheme} at r = {show_r(spec.r)} has {figures.groups:,} groups of "
                f"{spec.workers} workers, and {carrier.name} takes up to {most_groups} and "
                f"{carrier.max_workers}",
                f"use flcd, a lower r, or --transport {transports.DEFAULT.name}",
            )
        if carrier != chosen and not (self.may_fall_back or self._only_places):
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
        found: ProbeResult,
        origin: Origin | None,
    ) -> cost.Prediction:
        on = Conditions(
            self._size,
            found.network,
            found.goodput,
            origin,
            found.map_rate,
            self.profile,
            found.hub_goodput,
            self._zone_goodput,
            self._settings.coding,
            found.multicast_goodput,
            copies=self._copies,
            compute_s=self._compute_s,
        )
        ways = {"none": [False], "zstd": [True], "auto": [False, True]}[self._settings.compress]
        return await trio.to_thread.run_sync(
            lambda: choice.best(choice.predict_all(specs, candidates, on, ways))
        )

    async def _sample(self, workers: JobWorkers, sample_site: SampleSite | None) -> None:
        if sample_site is None or self._is_sampled or self._size < _LEAST_SAMPLED_BYTES:
            return
        call = workers[sample_site.node].profile(sample_site.job, sample_site.files)
        try:
            self.profile, self._is_sampled = await self._timed(call), True
        except (ReplicaError, BadRecordError):
            return  # the attempt will find it too, and knows what to do

    async def _measured(
        self, workers: JobWorkers, probe: Callable[[JobWorkers], Awaitable[ProbeResult]]
    ) -> ProbeResult:
        settings = self._settings
        if settings.network and settings.rate:
            map_rate = await self._timed(self._network_probe.map_rate(workers))
            return ProbeResult(settings.network, link.goodput_of(settings.rate), map_rate)
        return await self._timed(probe(workers))

    async def _timed(self, probing: Awaitable[Result]) -> Result:
        began = trio.current_time()
        try:
            return await probing
        finally:
            self.probe_s += trio.current_time() - began
