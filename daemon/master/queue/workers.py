"""The workers of one job. A worker that is given up on stays out until the next job."""

import logging
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import trio

from cdcnet.base.errors import CdcError, ClusterError, JobError, NodeLostError
from cdcnet.base.tasks import gather
from cdcnet.daemon.master.membership import health
from cdcnet.daemon.master.membership.registry import REJOIN_S, WorkerRegistry
from cdcnet.daemon.master.queue.scheduler import Reservation
from cdcnet.daemon.master.queue.traffic import TrafficMeter
from cdcnet.io.sources.base import Readable, Source
from cdcnet.model.design import Labels
from cdcnet.net.link import Link
from cdcnet.proto import messages, services

Result = TypeVar("Result")

_CLOSE_TIMEOUT_S = 20
_FIRST_PAUSE_S, _LAST_PAUSE_S = 0.05, 0.5

log = logging.getLogger("cdcnet")


class JobWorkers:
    def __init__(
        self, job: str, registry: WorkerRegistry, traffic: TrafficMeter, reservation: Reservation
    ) -> None:
        self.job = job
        self.reservation = reservation
        self.traffic = traffic
        self._registry = registry
        self.hosts = registry.hosts
        self.members = registry.members
        self.links = registry.links
        self.lost = registry.absent()  # the reason for each
        self.facts: dict[int, messages.Opened] = {}
        self.notes: list[str] = []
        self._complaints: Counter[int] = Counter()

    @property
    def nodes(self) -> list[int]:
        return list(self.links)

    @property
    def labels(self) -> Labels:
        return self.hosts.labels_of(self.nodes)

    def note(self, text: str) -> None:
        if text not in self.notes:
            log.warning("job %s: %s", self.job, text)
            self.notes.append(text)

    def all_notes(self) -> list[str]:
        return [f"{why}; went on without it" for why in self.lost.values()] + self.notes

    def __getitem__(self, node: int) -> services.Worker:
        return self.links[node].worker

    @property
    def sources(self) -> list[int]:
        """These may have replicas to fetch. The sick and the master are the last to be tried."""
        return self.nodes + [node for node in self.members if node not in self.links]

    async def ask(
        self, call: Callable[[int], Awaitable[Result]], nodes: Iterable[int] | None = None
    ) -> dict[int, Result]:
        """Call all at once. The first failure cancels the other calls."""
        asked = self.nodes if nodes is None else list(nodes)
        return dict(zip(asked, await gather(call, asked), strict=True))

    async def require_unchanged(self, source: Source) -> None:
        if isinstance(source, Readable) and (watchers := source.watchers(self.nodes)):
            packed = source.packed()
            await self.ask(lambda node: self[node].require_unchanged(packed), watchers)

    async def retrying(self, step: Callable[[], Awaitable[Result]]) -> Result:
        """Run a step again, on the survivors, each time that a worker is lost or falls sick."""
        while True:
            self._require_some()
            try:
                return await step()
            except NodeLostError as error:
                log.warning("job %s: %s", self.job, error)
                if not (self._drop_closed_links() or await self._drop_sick(probe=True)):
                    self._count_complaint(error)
            except JobError:
                if not await self._drop_sick(probe=False):
                    raise

    def drop(self, reasons: Mapping[int, str]) -> bool:
        for node, why in reasons.items():
            self.lost[node] = why
            del self.links[node]
            self.traffic.forget(node)
        return bool(reasons)

    def drop_disconnected(self) -> None:
        """For a step that goes on with the others. It raises if there are none."""
        self._drop_closed_links()
        self._require_some()

    def _require_some(self) -> None:
        if not self.links:
            raise ClusterError(f"no worker is left: {'; '.join(list(self.lost.values())[:4])}")

    def _drop_closed_links(self) -> bool:
        links = self.links.items()
        return self.drop({node: str(link.lost()) for node, link in links if link.closed.is_set()})

    async def _check_health(self, probe: bool) -> dict[int, messages.Health] | None:
        """None if that lost a worker, which is then dropped."""
        try:
            return await self.ask(lambda node: self[node].check_health(self.nodes, probe))
        except NodeLostError:
            self._drop_closed_links()
            return None

    def _drop_by_health(self, healths: Mapping[int, messages.Health]) -> bool:
        reasons = health.sick(healths, self.hosts)
        for node in healths:
            self.members[node].sickness = reasons.get(node, "")
        return self.drop(reasons)

    async def _drop_sick(self, probe: bool) -> bool:
        """Who is to blame shows only when all are asked. Returns whether any was dropped."""
        healths = await self._check_health(probe)
        return healths is None or self._drop_by_health(healths)

    def _count_complaint(self, error: NodeLostError) -> None:
        """All seem well, but a link may fail now and then, or only for the client."""
        self._complaints[error.node] += 1
        if self._complaints[error.node] > 1:
            if error.node not in self.links:
                raise error
            self.drop({error.node: str(error)})

    async def _leave_out_the_sick(self) -> None:
        # A worker that has just joined, or whose link has just broken, is still dialling.
        joined_at = max(member.joined_at for member in self.members.values())
        deadline = max(trio.current_time() + REJOIN_S, joined_at + self._registry.timeout_s)
        pause_s = _FIRST_PAUSE_S
        while True:
            healths = await self._check_health(probe=False)
            is_late = trio.current_time() >= deadline
            if healths is not None and (is_late or not health.cut_off(healths, self.hosts)):
                self._drop_by_health(healths)
                return
            await trio.sleep(pause_s)
            pause_s = min(2 * pause_s, _LAST_PAUSE_S)

    @asynccontextmanager
    async def leased(self, is_put: bool = False) -> AsyncIterator[None]:
        """Lease the healthy workers. When this ends, they have removed the job's files."""

        async def open_one(node: int) -> None:
            try:
                is_small = self.reservation.demand.is_small
                self.facts[node] = await self[node].open_job(self.job, is_put, is_small)
            except CdcError as error:
                self.drop({node: str(error)})

        async def close_one(link: Link) -> None:
            with suppress(CdcError):
                await link.worker.close_job(self.job, is_interrupted)

        await self._leave_out_the_sick()
        leased, is_interrupted = list(self.links.values()), True
        try:
            await gather(open_one, self.nodes)
            self.traffic.watch(self.links, self.facts)
            yield
            is_interrupted = False
        except (CdcError, OSError):
            is_interrupted = False
            raise
        finally:
            with trio.move_on_after(_CLOSE_TIMEOUT_S, shield=True):
                await gather(close_one, leased)
