from typing import Any

import click

from cdcnet.base.errors import InputError
from cdcnet.cli import flags, job_flags
from cdcnet.cli.help import Command
from cdcnet.cli.submit import reorder
from cdcnet.client.keywords import PartitionArguments

_OWN_HELP = {
    "by": "A column of the key: a name, a position or a JSON path. Repeatable.",
    "null": "A key that is missing, and goes to part 0. Repeatable.",
    "parts": "How many parts. A multiple of the workers loads them evenly.",
    "output": "DIR/, s3://BUCKET/PREFIX/ or cdc:NAME.",
}


@click.command(
    "partition",
    cls=Command,
    epilog="""\b
Examples:
  cdcctl partition sales.csv --by shop --by day --parts 8 -o parts/
  cdcctl partition orders/ --by o_orderkey --parts 64 -o cdc:orders""",
)
@click.argument("inputs", nargs=-1, required=True, type=flags.PATH, metavar="INPUT...")
@job_flags.of(PartitionArguments)
@flags.job
def command(inputs: tuple[str, ...], **given: Any) -> None:
    """Bring the rows with equal keys into one part.

    A key's part depends only on its value and on --parts, so tables that were partitioned apart
    join part by part. Each part keeps the order of the input.
    """
    if given["output"] is None:
        raise InputError("partition writes several parts", "give -o DIR/ or -o cdc:NAME")
    reorder("partition", "Partitioned", inputs, given)


for _option in command.params:
    if isinstance(_option, click.Option):
        _option.help = _OWN_HELP.get(_option.name or "", _option.help)
