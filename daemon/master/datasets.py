"""From replicas in the workers' scratch to a dataset."""

from dataclasses import dataclass

import numpy as np

from cdcnet import schemes
from cdcnet.base.errors import JobError
from cdcnet.daemon.master import placement
from cdcnet.daemon.master.catalog import Catalog
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.placement import Placement
from cdcnet.daemon.master.queue import Ticket
from cdcnet.proto import messages
from cdcnet.schemes import tables
from cdcnet.specs.dataset import Contents, StoredFile
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.records import FormatSpec


@dataclass(frozen=True)
class Wish:
    """The dataset that the user asked for."""

    name: str
    format: FormatSpec
    padding: int
    design: DesignSpec
    copies: int
    replaces: str | None  # The job read this folder as the name, so no other may be replaced.
    is_repair: bool = False


def wish_of_put(request: messages.Put, design: DesignSpec) -> Wish:
    padding = len(request.source.extents[-1].suffix) if request.source.extents else 0
    return Wish(request.name, request.format, padding, design, design.copies, request.replaces)


def wish_of_repair(request: messages.Put, catalog: Catalog) -> Wish:
    old = catalog.find(request.name)
    return Wish(
        request.name,
        old.format,
        old.padding,
        old.wanted_design,
        old.wanted_copies,
        old.folder,
        True,
    )


async def put(
    ticket: Ticket, crew: Crew, catalog: Catalog, source: messages.Files, wish: Wish
) -> Contents:
    if wish.is_repair and min(wish.copies, len(crew.nodes)) < min(
        catalog.find(wish.name).planned_copies, len(crew.nodes) + len(crew.lost)
    ):
        raise JobError(
            f"placing dataset {wish.name} anew would cost it a copy, so it is left as it was: "
            + "; ".join(crew.lost.values())
        )
    await ticket.announce("place")
    spec = schemes.refit(wish.design, len(crew.nodes), crew.labels)
    placed = await placement.by_upload(ticket, crew, spec, source, wish.copies, may_share=False)
    return await commit(crew, catalog, wish, placed)


async def commit(crew: Crew, catalog: Catalog, wish: Wish, placed: Placement) -> Contents:
    assert isinstance(placed.source, str)
    contents = Contents(
        folder=placed.source,
        format=wish.format,
        padding=wish.padding,
        long_records=placed.long_records,
        wanted_design=wish.design,
        wanted_copies=wish.copies,
        design=placed.spec,
        tables=tables.pack(placed.design),
        seats=tuple(crew.members[node].seat for node in placed.nodes),
        files=tuple(
            StoredFile(file.number, file.size, file.hash, tuple(np.flatnonzero(seats).tolist()))
            for file, seats in zip(placed.files, placed.holds, strict=True)
        ),
    )
    await catalog.intend(contents.folder)
    seal = messages.Seal(contents.folder, contents.folder, wish.name)
    holders = np.array(placed.nodes)[placed.holds.any(axis=0)].tolist()
    await crew.ask(lambda _: seal, messages.Done, holders)
    earlier = catalog.manifests.get(wish.name)
    await catalog.commit(
        wish.name, contents, "repair" if wish.is_repair else "write", wish.replaces
    )
    if earlier and earlier.contents and earlier.contents.size and not contents.size:
        crew.note(f"dataset {wish.name} is now empty; `cdcctl restore {wish.name}` undoes that")
    for note in shortfall(wish.name, contents):
        crew.note(note)
    placement.note_unmet_labels(crew, placed)
    return contents


def shortfall(name: str, contents: Contents) -> list[str]:
    if contents.planned_copies >= contents.wanted_copies:
        return []
    return [
        f"dataset {name} has {contents.planned_copies} of the {contents.wanted_copies} copies that "
        "were asked for, as only that many workers took part; run `cdcctl repair` when more are up"
    ]
