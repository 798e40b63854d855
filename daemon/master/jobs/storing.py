"""From replicas in the workers' scratch to a dataset."""

from dataclasses import dataclass

import numpy as np

from cdcnet import schemes
from cdcnet.base.errors import JobError
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.jobs import placement
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.master.jobs.placement import Placement
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.proto import messages
from cdcnet.schemes import tables
from cdcnet.sources.base import Source
from cdcnet.specs.dataset import Contents, StoredFile
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.records import FormatSpec


@dataclass(frozen=True)
class DatasetRequest:
    """The dataset that the user asked for."""

    name: str
    format: FormatSpec
    padding: int
    design: DesignSpec
    copies: int
    replaces: str | None  # The job read this folder as the name, so no other may be replaced.
    is_repair: bool = False


def request_of_put(request: messages.Put, design: DesignSpec) -> DatasetRequest:
    return DatasetRequest(
        request.name, request.format, request.padding, design, design.copies, request.replaces
    )


def request_of_repair(request: messages.Put, catalog: Catalog) -> DatasetRequest:
    old = catalog.find(request.name)
    return DatasetRequest(
        request.name,
        old.format,
        old.padding,
        old.wanted_design,
        old.wanted_copies,
        old.folder,
        True,
    )


async def put(
    entry: QueueEntry,
    workers: JobWorkers,
    catalog: Catalog,
    source: Source,
    wanted: DatasetRequest,
) -> Contents:
    if wanted.is_repair and min(wanted.copies, len(workers.nodes)) < min(
        catalog.find(wanted.name).planned_copies, len(workers.nodes) + len(workers.lost)
    ):
        raise JobError(
            f"placing dataset {wanted.name} anew would cost it a copy, so it is left as it was: "
            + "; ".join(workers.lost.values())
        )
    await entry.announce("place")
    spec = schemes.refit(wanted.design, len(workers.nodes), workers.labels)
    placed = await placement.by_upload(entry, workers, spec, source, wanted.copies, may_share=False)
    return await commit(workers, catalog, wanted, placed)


async def commit(
    workers: JobWorkers, catalog: Catalog, wanted: DatasetRequest, placed: Placement
) -> Contents:
    contents = Contents(
        folder=placed.folder,
        format=wanted.format,
        padding=wanted.padding,
        long_records=placed.division.long_records,
        wanted_design=wanted.design,
        wanted_copies=wanted.copies,
        design=placed.spec,
        tables=tables.pack(placed.design),
        slots=tuple(workers.members[node].slot for node in placed.nodes),
        files=tuple(
            StoredFile(file.number, file.size, file.hash, tuple(np.flatnonzero(slots).tolist()))
            for file, slots in zip(placed.files, placed.holds, strict=True)
        ),
    )
    await catalog.intend(contents.folder)
    seal = messages.Seal(contents.folder, contents.folder, wanted.name)
    holders = np.array(placed.nodes)[placed.holds.any(axis=0)].tolist()
    await workers.ask(lambda _: seal, messages.Done, holders)
    earlier = catalog.manifests.get(wanted.name)
    await catalog.commit(
        wanted.name,
        contents,
        "repair" if wanted.is_repair else "write",
        wanted.replaces,
    )
    if earlier and earlier.contents and earlier.contents.size and not contents.size:
        workers.note(
            f"dataset {wanted.name} is now empty; `cdcctl restore {wanted.name}` undoes that"
        )
    for note in shortfall(wanted.name, contents):
        workers.note(note)
    placement.note_unmet_labels(workers, placed)
    return contents


def shortfall(name: str, contents: Contents) -> list[str]:
    if contents.planned_copies >= contents.wanted_copies:
        return []
    return [
        f"dataset {name} has {contents.planned_copies} of the {contents.wanted_copies} copies that "
        "were asked for, as only that many workers took part; run `cdcctl repair` when more are up"
    ]
