"""Store a source as a dataset: by itself, or after files that are stored already."""

from collections.abc import Mapping, Sequence

import numpy as np
import trio
from msgspec.structs import replace

from cdcnet import formats
from cdcnet.base.arrays import Flags, Ints, starts_of
from cdcnet.base.errors import InputError, ReplicaError
from cdcnet.base.limits import MAX_DESIGN_CELLS
from cdcnet.base.units import show_r
from cdcnet.coding import schemes
from cdcnet.coding.schemes import tables
from cdcnet.coding.schemes.holders import (
    appended_files,
    concatenated,
    cycles_for,
    design_tables,
    owners_of,
    part_bounds,
    spread_templates,
    templates_of,
    topped_up,
)
from cdcnet.coding.schemes.model import Design
from cdcnet.coding.schemes.zones import zones_spanned
from cdcnet.daemon.master.datasets import slots
from cdcnet.daemon.master.datasets.disposal import Intent
from cdcnet.daemon.master.datasets.listing import summary
from cdcnet.daemon.master.datasets.service import DatasetService
from cdcnet.daemon.master.datasets.slots import VACANT
from cdcnet.daemon.master.placing import origins, placement, storing
from cdcnet.daemon.master.placing.choosing import PlanChooser
from cdcnet.daemon.master.placing.origins import Lying
from cdcnet.daemon.master.placing.place import Holders, Replicas, place, stored_files
from cdcnet.daemon.master.queue.entry import QueueEntry
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.formats.codec import Division
from cdcnet.io.sources import unpack_source
from cdcnet.io.sources.base import Source
from cdcnet.model.dataset import Contents, Sending
from cdcnet.model.design import DesignSpec
from cdcnet.model.fields import job_of
from cdcnet.model.records import FormatSpec, LongRecords
from cdcnet.model.report import Dataset
from cdcnet.model.requests import Put
from cdcnet.model.splits import Home

_INPUT = "the input"


def _joined(specs: Mapping[str, FormatSpec], notes: list[str]) -> tuple[FormatSpec, list[str]]:
    """One format for all, and those whose files have to be written again in it."""
    records = formats.joined(specs, notes)
    schemas = {label: formats.open_writer(spec).stored_schema for label, spec in specs.items()}
    wanted = formats.open_writer(records).stored_schema
    misfits = [label for label, schema in schemas.items() if schema != wanted]
    notes += [f"{label} was written again, to fit the schema of the whole" for label in misfits]
    return records, misfits


class Putting:
    """Each of its methods may be called again if a worker was lost."""

    def __init__(
        self,
        datasets: DatasetService,
        chooser: PlanChooser,
        entry: QueueEntry,
        workers: JobWorkers,
        request: Put,
    ) -> None:
        self._datasets = datasets
        self._catalog = datasets.catalog
        self._chooser = chooser
        self._entry = entry
        self._workers = workers
        self._request = request
        self._source = unpack_source(request.source)
        self._watched: Source | None = None  # The workers may be asked whether it has changed.
        self.replicas = 0  # It has made so many.

    async def run(self, wanted: DesignSpec) -> Dataset:
        """`wanted` is the design, unless the dataset starts with files that have one."""
        request, catalog, source = self._request, self._catalog, self._source
        await self._entry.announce("place")
        kept = origins.versions_of(self._datasets, request.kept)
        if source.has_own_design:
            kept, source = origins.versions_of(self._datasets, source.dataset_versions), Source(0)
        if request.appends and (
            catalog.folder_of(request.name) or request.name in catalog.damaged()
        ):
            present = catalog.find(request.name)
            if job_of(present.folder) == self._entry.id:  # An earlier try has got this far.
                return summary(request.name, present, present.planned_copies, 0, [])
            self._require_appendable(present)
            return await self._extend([(request.name, present)], source, present.folder)
        if kept:
            return await self._extend(kept, source, request.replaces)
        return await self.place_anew(wanted, wanted.copies)

    async def place_anew(
        self, wanted: DesignSpec, copies: int, parts: int = 0, intent: Intent = "write"
    ) -> Dataset:
        """The files of a dataset of so many `parts` stay as they are."""
        workers, request = self._workers, self._request
        for _, contents in origins.versions_of(self._datasets, self._source.dataset_versions[:1]):
            self._chooser.remember(contents.sending)
        lying = await origins.find(
            self._datasets, workers, self._source, request.format, not self._entry.is_detached
        )
        spec = schemes.refit(wanted, len(workers.nodes), workers.labels)
        design = await trio.to_thread.run_sync(schemes.build, spec)
        holds = topped_up(design.holds, design.weights, copies, spec.labels)
        least_bytes = formats.open_codec(request.format).least_file_bytes
        cycles = cycles_for(design, self._source.size, least_bytes)
        templates = await trio.to_thread.run_sync(spread_templates, design, cycles)
        division = None
        if parts:
            templates = owners_of(part_bounds(parts, workers.hosts.weights, workers.nodes))
            long_records = self._catalog.find(request.name).long_records
            division = Division(
                starts_of(np.array([home.size for home in lying.homes])), long_records
            )
        holders = Holders(workers.nodes, holds[templates], design.weights[templates])
        made = await self._place(lying, spec, holders, division)
        contents = replace(
            storing.contents_of(workers, made, request.format, spec, design),
            padding=request.padding,
            wanted_design=wanted,
            wanted_copies=copies,
            is_partitioned=bool(parts),
            templates=tuple(templates.tolist()) if parts or cycles > 1 else (),
        )
        placement.note_unmet_labels(workers, spec, design, made.have)
        return await self._commit(contents, made, request.replaces, intent)

    async def _place(
        self, lying: Lying, spec: DesignSpec, holders: Holders, division: Division | None = None
    ) -> Replicas:
        entry, workers, chooser = self._entry, self._workers, self._chooser
        name = self._request.name
        await chooser.choose(workers, spec, lying.origin, None)
        sending = chooser.sending(chooser.may_compress(workers))
        try:
            made = await place(
                entry, workers, lying, holders, sending, division=division, dataset=name
            )
        except ReplicaError as error:
            if lying.origin or entry.is_detached:
                raise
            workers.note(f"the input was uploaded, as {error.cause}")
            return await self._place(lying._replace(origin="client"), spec, holders)
        self._watched = lying.source if lying.origin != "client" else None
        return made

    async def _commit(
        self, contents: Contents, made: Replicas, replaces: str | None, intent: Intent = "write"
    ) -> Dataset:
        workers, name = self._workers, self._request.name
        await storing.seal(workers, self._catalog, name, made)
        if self._watched:
            await workers.require_unchanged(self._watched)
        await storing.commit(
            self._entry, workers, self._catalog, name, contents, made.copies, replaces, intent
        )
        self.replicas = int(made.have.sum())
        zones = zones_spanned(made.have, workers.hosts.labels_of(made.nodes))
        return summary(
            name,
            contents,
            made.copies,
            zones,
            storing.shortfall(name, made.copies, contents.wanted_copies),
        )

    # A new version that starts with stored files.

    def _require_appendable(self, present: Contents) -> None:
        name, settings, design = self._request.name, self._request.settings, present.design
        if present.is_partitioned:
            raise InputError(
                f"each record of dataset {name} belongs in a certain part, so none can be appended",
                f"make it again from both, as in `cdcctl partition cdc:{name} NEW -o cdc:{name}`",
            )
        if not settings.allows(design):
            raise InputError(
                f"dataset {name} is placed by {design.scheme} at r = {show_r(design.r)}, which an "
                "append keeps",
                f"leave out the design, or place it anew with `cdcctl put cdc:{name} {name}`",
            )

    async def _extend(
        self, kept: Sequence[tuple[str, Contents]], source: Source, replaces: str | None
    ) -> Dataset:
        """The stored files are linked into the new version's folder, so only the source is sent."""
        workers, request = self._workers, self._request
        specs = {f"dataset {name}": formats.unordered(one.format) for name, one in kept}
        notes: list[str] = []
        if source.size or (request.format.header and not self._source.has_own_design):
            specs[_INPUT] = request.format.as_written
        records, misfits = await trio.to_thread.run_sync(_joined, specs, notes)
        contents = await trio.to_thread.run_sync(concatenated, [one for _, one in kept])
        reads_stored = bool(set(misfits) - {_INPUT})
        found = await origins.find_replicas(self._datasets, workers, kept, scrub=reads_stored)

        def to_keep(label: str, homes: list[Home]) -> list[Home]:
            """A replica with no hash is made anew."""
            return [home._replace(hash=None) for home in homes] if label in misfits else homes

        homes = [
            home
            for (name, _), one in zip(kept, found, strict=True)
            for home in to_keep(f"dataset {name}", one.homes(workers.sources))
        ]
        members = [workers.members[node] for node in workers.nodes]
        seats = slots.assign(
            contents, np.concatenate([one.holds for one in found]), members, newcomers=False
        )
        design = await trio.to_thread.run_sync(design_tables, contents)
        planned, templates = slots.planned_holds(contents), templates_of(contents)
        long_records, padding = contents.long_records, contents.padding
        self._chooser.remember(sending := contents.sending)

        def holders_for(planned: Flags, weights: Ints) -> Holders:
            """Others stand in for the slots whose workers are down."""
            holds = planned @ np.equal.outer(seats, workers.nodes)
            holds = topped_up(holds, weights, planned.sum(axis=1), workers.labels)
            return Holders(workers.nodes, holds, weights)

        if source.size:
            stored = np.bincount(templates, [file.size for file in contents.files], design.files)
            new_templates, weights = await trio.to_thread.run_sync(
                appended_files,
                design,
                stored,
                source.size,
                formats.open_codec(request.format).least_file_bytes,
            )
            self._require_room_for(len(templates) + len(new_templates), design)
            new = topped_up(
                design.holds, design.weights, contents.planned_copies, contents.design.labels
            )[new_templates]
            lying = await origins.find(
                self._datasets, workers, source, request.format, not self._entry.is_detached
            )
            added = await self._place(lying, contents.design, holders_for(new, weights))
            homes += to_keep(_INPUT, added.homes)
            planned = np.concatenate([planned, new])
            templates, padding = np.concatenate([templates, new_templates]), request.padding
            long_records = LongRecords.of([long_records, added.long_records])
        sizes = np.array([home.size for home in homes])
        made = await place(
            self._entry,
            workers,
            Lying.of_replicas(homes, records),
            holders_for(planned, sizes.clip(min=1)),
            Sending(compress=sending.compress),
            division=Division(starts_of(sizes), long_records),
        )
        if VACANT in seats:
            notes.append(
                "others hold the copies of the workers that are down; "
                "run `cdcctl repair` once the hosts are settled"
            )
        for note in notes:
            workers.note(note)
        contents = replace(
            contents,
            folder=made.folder,
            format=records,
            padding=padding,
            long_records=long_records,
            tables=contents.tables or tables.pack(design),
            files=tuple(stored_files(planned, range(len(seats)), made.files)),
            is_partitioned=False,
            templates=tuple(templates.tolist()),
        )
        return await self._commit(contents, made, replaces)

    def _require_room_for(self, files: int, design: Design) -> None:
        if files * design.workers > MAX_DESIGN_CELLS:
            name = self._request.name
            raise InputError(
                f"dataset {name} would have {files:,} files, and {design.workers} workers can hold "
                f"{MAX_DESIGN_CELLS // design.workers:,}",
                f"join them first with `cdcctl put cdc:{name} {name}`",
            )
