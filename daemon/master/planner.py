"""Settle a job's scheme, r and transport: as the user said, or by the cost model for `auto`."""

import trio

from cdcnet import schemes
from cdcnet.base.errors import InputError
from cdcnet.base.units import show_size
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.survey import Survey, map_rate
from cdcnet.net import transports
from cdcnet.net.transports.traits import Traits
from cdcnet.planner import choice, cost, link
from cdcnet.proto.messages import Findings
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.settings import Settings


class Planner:
    def __init__(self, survey: Survey, settings: Settings, size: int, record_bytes: int) -> None:
        self._survey = survey
        self._settings = settings
        self._size = size
        self._record_bytes = record_bytes
        self.picks_transport = settings.transport == "auto" or (
            settings.transport is None and settings.scheme == "auto"
        )
        self.probe_s = 0.0
        self.notes: list[str] = []  # on the last choice

    async def choose(
        self, crew: Crew, fixed: DesignSpec | None, upload: bool
    ) -> tuple[DesignSpec, Traits]:
        """`fixed` is the design, unless that is to be chosen too."""
        settings, self.notes = self._settings, []
        candidates = self._candidates(crew)
        if fixed and len(candidates) == 1:
            return fixed, self._usable(fixed, candidates[0])

        found = await self._findings(crew)
        workers = len(crew.nodes)
        max_r = settings.r or settings.max_r or choice.default_max_r(workers)
        specs = [fixed] if fixed else list(schemes.every_spec(workers, max_r))
        specs = [spec for spec in specs if fixed or settings.r in (None, spec.r)] or specs
        on = cost.Conditions(
            self._size, found.network, found.goodput, upload, found.map_rate, self._record_bytes
        )
        best = await trio.to_thread.run_sync(
            lambda: choice.best(choice.predict_all(specs, candidates, on))
        )
        self.notes = [
            f"auto chose {best.scheme}, r = {best.r}, {best.transport} for a {found.network} "
            f"network of {show_size(found.goodput)}/s, and predicted {best.seconds:.3g} s"
        ]
        spec = fixed or DesignSpec(best.scheme, workers, best.r)
        return spec, self._usable(spec, transports.find(best.transport))

    def _candidates(self, crew: Crew) -> list[Traits]:
        if not self.picks_transport:
            return [transports.find(self._settings.transport or transports.DEFAULT.name)]
        on_one_machine = any(crew.facts[node].loopback for node in crew.nodes)
        may_multicast = (
            self._settings.coding and self._survey.multicast_may_work and not on_one_machine
        )
        return [
            traits
            for traits in transports.every()
            if traits.is_automatic and (may_multicast or not traits.needs_ip_multicast)
        ]

    def _usable(self, spec: DesignSpec, chosen: Traits) -> Traits:
        figures = schemes.figures(spec)
        receivers = figures.receivers if self._settings.coding and figures.groups else 1
        carrier = transports.carrier(chosen, receivers)
        if not carrier.fits(spec.workers, figures.groups):
            most_groups = f"{carrier.max_groups:,}" if carrier.max_groups else "any number"
            raise InputError(
                f"{spec.scheme} at r = {spec.r} has {figures.groups:,} groups of {spec.workers} "
                f"workers, and {carrier.name} takes up to {most_groups} and {carrier.max_workers}; "
                f"use flcd, a lower r, or --transport {transports.DEFAULT.name}"
            )
        # A job that will send nothing by multicast must not fail for the lack of it.
        return carrier if chosen.needs_ip_multicast else chosen

    async def _findings(self, crew: Crew) -> Findings:
        began, settings = trio.current_time(), self._settings
        if settings.network and settings.rate:
            found = Findings(settings.network, link.goodput_of(settings.rate), await map_rate(crew))
        else:
            found = await self._survey.findings(crew)
        self.probe_s += trio.current_time() - began
        return found
