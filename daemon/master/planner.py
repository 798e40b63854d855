"""Settle a job's scheme, r and transport: as the user said, or by the cost model for `auto`."""

import trio

from cdcnet import schemes
from cdcnet.base import limits
from cdcnet.base.errors import InputError
from cdcnet.base.units import show_size
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.survey import Survey, map_rate
from cdcnet.planner import cost
from cdcnet.proto.messages import Findings
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.settings import Settings, TransportName

_USUAL_RECORD_BYTES = 64


class Planner:
    def __init__(self, survey: Survey, settings: Settings, size: int, record_bytes: int) -> None:
        self._survey = survey
        self._settings = settings
        self._size = size
        self.record_bytes = record_bytes or _USUAL_RECORD_BYTES
        self.picks_transport = settings.transport == "auto" or (
            settings.transport is None and settings.scheme == "auto"
        )
        self.probe_s = 0.0
        self.notes: list[str] = []  # on the last choice

    async def choose(
        self, crew: Crew, fixed: DesignSpec | None, upload: bool
    ) -> tuple[DesignSpec, TransportName]:
        """`fixed` is the design, unless that is to be chosen too."""
        settings, self.notes = self._settings, []
        transports: list[TransportName] = ["fanout"]
        if settings.transport is not None and settings.transport != "auto":
            transports = [settings.transport]
        elif self.picks_transport and self._may_multicast(crew):
            transports.append("multicast")
        if fixed and len(transports) == 1:
            return fixed, self._usable(fixed, transports[0])

        found = await self._findings(crew)
        workers = len(crew.nodes)
        max_r = settings.r or settings.max_r or cost.default_max_r(workers)
        specs = [fixed] if fixed else list(schemes.every_spec(workers, max_r))
        specs = [spec for spec in specs if fixed or settings.r in (None, spec.r)] or specs
        on = cost.Conditions(
            self._size, found.network, found.goodput, upload, found.map_rate, self.record_bytes
        )
        best = await trio.to_thread.run_sync(
            lambda: cost.best(cost.predict_all(specs, transports, on))
        )
        self.notes = [
            f"auto chose {best.scheme}, r = {best.r}, {best.transport} for a {found.network} "
            f"network of {show_size(found.goodput)}/s, and predicted {best.seconds:.3g} s"
        ]
        spec = fixed or DesignSpec(best.scheme, workers, best.r)
        return spec, self._usable(spec, best.transport)

    def _may_multicast(self, crew: Crew) -> bool:
        on_one_machine = any(crew.facts[node].loopback for node in crew.nodes)
        return self._settings.coding and self._survey.multicast_may_work and not on_one_machine

    def _usable(self, spec: DesignSpec, transport: TransportName) -> TransportName:
        size = schemes.figures(spec)
        if not self._settings.coding or size.group_size == 2 or not size.groups:
            return "fanout" if transport == "multicast" else transport
        if transport == "multicast" and not cost.fits_multicast(size):
            raise InputError(
                f"{spec.scheme} at r = {spec.r} has {size.groups:,} groups of {spec.workers} "
                f"workers, and multicast takes up to {limits.MAX_MULTICAST_GROUPS:,} and "
                f"{limits.MAX_MULTICAST_WORKERS}; use flcd, a lower r, or --transport fanout"
            )
        return transport

    async def _findings(self, crew: Crew) -> Findings:
        began, settings = trio.current_time(), self._settings
        if settings.network and settings.rate:
            found = Findings(
                settings.network, settings.rate / 8 * cost.GOODPUT, await map_rate(crew)
            )
        else:
            found = await self._survey.findings(crew)
        self.probe_s += trio.current_time() - began
        return found
