"""Jobs that make or mend a stored dataset."""

from collections.abc import Sequence

from cdcnet import schemes
from cdcnet.daemon.master import placement
from cdcnet.daemon.master.catalog import Catalog
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.queue import Ticket
from cdcnet.proto import messages
from cdcnet.specs.dataset import Contents, StoredFile
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.records import FormatSpec
from cdcnet.specs.report import Repair

DEFAULT_OUTPUT_COPIES = 2


async def _commit(crew: Crew, catalog: Catalog, name: str, contents: Contents) -> None:
    seal = messages.Seal(contents.folder, contents.folder)
    await crew.ask(lambda _: seal, messages.Done, contents.nodes)
    await catalog.commit(name, contents)


async def put(
    ticket: Ticket, crew: Crew, catalog: Catalog, request: messages.Put, wanted: DesignSpec
) -> Contents:
    await ticket.announce("place")
    spec = schemes.refit(wanted, len(crew.nodes))
    placed = await placement.by_upload(ticket, crew, spec, request.source)
    assert isinstance(placed.source, str)
    padding = len(request.source.extents[-1].suffix) if request.source.extents else 0
    contents = Contents(
        placed.source, request.format, padding, spec, tuple(placed.nodes), tuple(placed.files)
    )
    await _commit(crew, catalog, request.name, contents)
    return contents


async def store_output(
    crew: Crew,
    catalog: Catalog,
    output: messages.ToDataset,
    attempt: str,
    output_format: FormatSpec,
    parts: Sequence[StoredFile],
) -> None:
    """Each part stays on its reducer, and is copied to the workers that follow that one."""
    nodes = tuple(part.holders[0] for part in parts)
    copies = min(output.copies or DEFAULT_OUTPUT_COPIES, len(nodes))
    if copies < (output.copies or 0):
        crew.note(f"the output has {copies} copies, as only that many workers took part")
    files = tuple(
        StoredFile(number, part.size, part.hash, (nodes + nodes)[number : number + copies])
        for number, part in enumerate(parts)
    )
    await placement.copy(crew, attempt, attempt, files, [part.holders for part in parts])
    contents = Contents(
        attempt, output_format, 0, DesignSpec("uncoded", len(nodes), 1), nodes, files
    )
    await _commit(crew, catalog, output.name, contents)


async def repair(ticket: Ticket, crew: Crew, name: str, contents: Contents) -> Repair:
    placed = await placement.of_dataset(contents)
    await placed.take_stock(crew, scrub=True)
    alive = placed.survivors(crew).tolist()
    having = [tuple(contents.nodes[w] for w in alive if row[w]) for row in placed.holds.tolist()]
    folder = ticket.new_folder()
    restored = await placement.copy(crew, contents.folder, folder, contents.files, having)
    await crew.ask(lambda _: messages.Seal(folder, contents.folder), messages.Done)
    missing = sum(len(file.holders) for file in contents.files) - sum(map(len, having)) - restored
    notes = [
        f"{crew.lost[node]}; start it, or a new host in its place, and repair again"
        for node in contents.nodes
        if node in crew.lost
    ]
    if len(placed.lost_files(crew)):
        notes.append(str(placed.describe_loss(name, crew)))
    return Repair(name, restored, missing, notes)
