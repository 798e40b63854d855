"""One sort or user's job: place the input, make attempts until one is verified, deliver it."""

import secrets
from dataclasses import dataclass

import numpy as np
import trio

from cdcnet import schemes
from cdcnet.base.errors import BadRecordError, JobError, MulticastError, ReplicaError
from cdcnet.daemon.master import datasets, placement
from cdcnet.daemon.master.catalog import Catalog
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.placement import Placement
from cdcnet.daemon.master.planner import Planner
from cdcnet.daemon.master.queue import Ticket
from cdcnet.daemon.master.stages import Stages
from cdcnet.daemon.master.survey import Survey
from cdcnet.daemon.master.verify import verify
from cdcnet.jobs import open_job
from cdcnet.planner.budget import Budget
from cdcnet.proto import messages
from cdcnet.proto.datagrams import KEY_BYTES
from cdcnet.schemes.adapt import adapt
from cdcnet.schemes.model import Design
from cdcnet.schemes.scheme import counted_figures
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.report import Load, Report, Seconds
from cdcnet.specs.settings import TransportName

_MAX_DATAGRAM_MTU = 9000


@dataclass(frozen=True)
class Services:
    """What a job uses of the master."""

    catalog: Catalog
    survey: Survey
    attempts: dict[str, Stages]


class Run:
    def __init__(
        self,
        services: Services,
        ticket: Ticket,
        crew: Crew,
        request: messages.Submit,
        wanted: DesignSpec | None,
    ) -> None:
        """`wanted` is the design for the whole cluster, unless the planner or a dataset sets it."""
        self._services = services
        self._ticket = ticket
        self._crew = crew
        self._request = request
        self._wanted = wanted
        self._job = open_job(request.job)
        source = request.source
        size = (
            services.catalog.find(source.name).size
            if isinstance(source, messages.Stored)
            else source.size
        )
        self._planner = Planner(
            services.survey, request.settings, size, self._job.format.record_bytes
        )
        self._placed: Placement | None = None
        self._queued_s = trio.current_time() - ticket.submitted_at
        self._place_s = 0.0
        self._attempts = 0

    async def finish(self) -> Report:
        while True:
            try:
                return await self._crew.persist(self._try)
            except MulticastError as error:
                if not self._planner.picks_transport:
                    raise
                self._services.survey.multicast_failed()
                self._crew.note(f"auto uses fan-out: {str(error).rpartition(';')[0]}")
            except (ReplicaError, BadRecordError):
                if not await self._crew.persist(self._find_corrupt_replicas):
                    raise

    async def _find_corrupt_replicas(self) -> bool:
        return self._placed is not None and await self._placed.take_stock(self._crew, scrub=True)

    async def _try(self) -> Report:
        placed, transport = await self._place()
        survivors = placed.survivors(self._crew)
        design = await trio.to_thread.run_sync(
            adapt, placed.design, survivors, placed.holds[:, survivors]
        )
        order = self._order(placed, design, transport)
        self._attempts += 1
        await self._ticket.announce("codegen")
        stages = Stages(
            self._ticket, self._job, design.shares, len(order.rounds), order.schedule == "pipelined"
        )
        self._services.attempts[order.attempt] = stages
        try:
            outcomes = list(
                (await self._crew.ask(lambda _: order, messages.Outcome, order.nodes)).values()
            )
        finally:
            del self._services.attempts[order.attempt]
        labels = [self._crew.links[node].label for node in order.nodes]
        await trio.to_thread.run_sync(
            verify, self._job, outcomes, labels, design.holds, placed.files
        )
        await self._deliver(order.attempt, outcomes)
        return self._report(order, design, stages, outcomes)

    async def _place(self) -> tuple[Placement, TransportName]:
        crew, source, placed = self._crew, self._request.source, self._placed
        if isinstance(source, messages.Stored):
            placed = self._placed = placed or await self._open_dataset(source)
            if len(placed.lost_files(crew)):
                raise placed.describe_loss(source.name, crew)
        # Replicas that were paid for are kept. Shared files cost nothing to place again.
        if placed and isinstance(placed.source, str) and not len(placed.lost_files(crew)):
            return placed, (await self._planner.choose(crew, placed.spec, upload=False))[1]

        upload = False
        if isinstance(source, messages.Files):
            answers = await crew.ask(lambda _: messages.CheckShared(source), messages.Answer)
            upload = not all(answer.yes for answer in answers.values())
        fixed = self._wanted and schemes.refit(self._wanted, len(crew.nodes))
        spec, transport = await self._planner.choose(crew, fixed, upload)
        if isinstance(source, messages.Files) and not upload:
            self._placed = await placement.in_place(self._ticket, crew, spec, source)
            return self._placed, transport
        began = trio.current_time()
        await self._ticket.announce("place")
        try:
            if isinstance(source, messages.Generated):
                name = self._request.job.format.name
                self._placed = await placement.by_generation(self._ticket, crew, spec, name, source)
            else:
                assert isinstance(source, messages.Files)
                self._placed = await placement.by_upload(self._ticket, crew, spec, source)
        finally:
            self._place_s += trio.current_time() - began
        return self._placed, transport

    async def _open_dataset(self, source: messages.Stored) -> Placement:
        contents = self._services.catalog.find(source.name)
        if contents.folder != source.folder:
            raise JobError(
                f"dataset {source.name} was replaced while this job waited; submit it again"
            )
        placed = await placement.of_dataset(contents)
        await placed.take_stock(self._crew, scrub=False)
        return placed

    def _order(
        self, placed: Placement, design: Design, transport: TransportName
    ) -> messages.RunAttempt:
        settings, output = self._request.settings, self._request.output
        survivors: list[int] = placed.survivors(self._crew).tolist()
        nodes = [placed.nodes[worker] for worker in survivors]
        facts = [self._crew.facts[node] for node in nodes]
        budget = Budget(min(fact.memory_bytes for fact in facts))
        pipelined = settings.schedule == "pipelined"
        sizes = np.diff(placed.cuts) * self._job.expansion
        rounds, window = budget.rounds(design, sizes, self._planner.record_bytes, pipelined)
        multicast = None
        if transport == "multicast":
            mtu = min(_MAX_DATAGRAM_MTU, *(fact.mtu for fact in facts))
            key = secrets.token_bytes(KEY_BYTES)
            multicast = messages.Multicast(
                key, mtu, settings.multicast_ttl, settings.multicast_rate
            )
        return messages.RunAttempt(
            attempt=self._ticket.new_folder(),
            job=self._request.job,
            design=placed.spec,
            nodes=nodes,
            survivors=survivors,
            holds=None if design is placed.design else np.packbits(design.holds).tobytes(),
            cuts=placed.cuts.astype("<i8").tobytes(),
            source=placed.source,
            rounds=rounds,
            window=window,
            coding=settings.coding,
            transport=transport,
            schedule=settings.schedule,
            multicast=multicast,
            keep_output=output is not None,
            staging=output.staging if isinstance(output, messages.ToFiles) else None,
        )

    async def _deliver(self, attempt: str, outcomes: list[messages.Outcome]) -> None:
        output, parts = self._request.output, [outcome.part for outcome in outcomes]
        if isinstance(output, messages.ToFiles):
            collect = messages.Collect(attempt, parts, [outcome.in_staging for outcome in outcomes])
            await self._ticket.client.call(collect, messages.Done)
        elif output:
            await datasets.store_output(
                self._crew, self._services.catalog, output, attempt, self._job.output_format, parts
            )

    def _report(
        self,
        order: messages.RunAttempt,
        design: Design,
        stages: Stages,
        outcomes: list[messages.Outcome],
    ) -> Report:
        figures = schemes.figures(order.design) if order.holds is None else counted_figures(design)
        partition_bytes = [outcome.reduced[2] for outcome in outcomes]
        seconds = dict(stages.seconds)
        if order.schedule == "pipelined":
            seconds |= {
                stage: max(one.seconds[stage] for one in outcomes) for stage in outcomes[0].seconds
            }
        total_s = trio.current_time() - self._ticket.submitted_at - self._place_s
        return Report(
            job=self._ticket.id,
            scheme=order.design.scheme,
            r=order.design.r,
            workers=len(outcomes),
            transport=order.transport,
            schedule=order.schedule,
            coding=order.coding,
            records=sum(outcome.reduced[0] for outcome in outcomes),
            bytes=int(np.frombuffer(order.cuts, "<i8")[-1]),
            load=Load(
                float(figures.load if order.coding else figures.plain_load),
                sum(outcome.payload_bytes for outcome in outcomes) / max(sum(partition_bytes), 1),
            ),
            wire_bytes=sum(outcome.wire_bytes for outcome in outcomes),
            plain_bytes=sum(outcome.plain_bytes for outcome in outcomes),
            partition_bytes=partition_bytes,
            seconds=Seconds(
                **{str(stage): value for stage, value in seconds.items()}
                | {"place": self._place_s},
                total=total_s,
                queued=self._queued_s,
                probe=self._planner.probe_s,
            ),
            rounds=len(order.rounds),
            attempts=self._attempts,
            repairs=sum(outcome.repairs for outcome in outcomes),
            spilled_bytes=sum(outcome.spilled_bytes for outcome in outcomes),
            verified=True,
            lost_workers=sorted(self._crew.lost),
            notes=self._crew.all_notes() + self._planner.notes,
        )
