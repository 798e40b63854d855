"""From the parts of a verified attempt to the output that the user asked for."""

from collections.abc import Sequence

from cdcnet.daemon.master import datasets
from cdcnet.daemon.master.catalog import Catalog
from cdcnet.daemon.master.crew import Crew
from cdcnet.daemon.master.queue import Ticket
from cdcnet.proto import messages
from cdcnet.specs.records import FormatSpec


async def deliver(
    ticket: Ticket,
    crew: Crew,
    catalog: Catalog,
    output: messages.ToFiles | messages.ToDataset,
    output_format: FormatSpec,
    attempt: str,
    outcomes: Sequence[messages.Outcome],
) -> None:
    parts = [outcome.part for outcome in outcomes]
    if isinstance(output, messages.ToDataset):
        await datasets.store_output(crew, catalog, output, attempt, output_format, parts)
    else:
        collect = messages.Collect(attempt, parts, [outcome.in_staging for outcome in outcomes])
        await ticket.client.call(collect, messages.Done)
