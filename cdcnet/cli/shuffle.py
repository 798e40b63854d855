from typing import Any

import click

from cdcnet.cli import flags, job_flags
from cdcnet.cli.help import Command
from cdcnet.cli.submit import reorder
from cdcnet.client.keywords import ShuffleArguments


@click.command(
    "shuffle",
    cls=Command,
    epilog="""\b
Examples:
  cdcctl shuffle train.jsonl --seed 1 -o epoch-1.jsonl
  cdcctl shuffle cdc:corpus --seed 2 --parts 64 -o shards/""",
)
@click.argument("inputs", nargs=-1, required=True, type=flags.PATH, metavar="INPUT...")
@job_flags.of(ShuffleArguments)
@flags.job
def command(inputs: tuple[str, ...], **given: Any) -> None:
    """Put records into a random order.

    An INPUT is a file, a folder, - for stdin, or cdc:NAME. Inputs with as many records get the same
    order from one seed.
    """
    reorder("shuffle", "Shuffled", inputs, given)
