from typing import Any

import click

from cdcnet.cli import flags
from cdcnet.cli.help import Command
from cdcnet.cli.submit import submit


@click.command(
    "shuffle",
    cls=Command,
    epilog="""\b
Examples:
  cdcctl shuffle train.jsonl --seed 1 -o epoch-1.jsonl
  cdcctl shuffle cdc:corpus --seed 2 --parts 64 -o shards/""",
)
@click.argument("inputs", nargs=-1, required=True, type=flags.PATH, metavar="INPUT...")
@flags.table
@click.option(
    "--seed", type=int, metavar="S", help="The same seed gives the same order. Default: a new one."
)
@flags.parts
@flags.job
def command(inputs: tuple[str, ...], **given: Any) -> None:
    """Put records into a random order.

    An INPUT is a file, a folder, - for stdin, or cdc:NAME. Inputs with as many records get the same
    order from one seed.
    """
    submit(
        "Shuffled",
        given,
        has_input=True,
        fastest_workers=1,
        call=lambda cluster, output, progress: cluster.shuffle(
            inputs, output, progress=progress, **given
        ),
    )
