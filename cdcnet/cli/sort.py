from typing import Any

import click

from cdcnet.cli import flags
from cdcnet.cli.submit import submit


@click.command(
    "sort",
    epilog="""\b
Examples:
  cdcctl sort --scheme flcd --r 7
  cdcctl sort teragen/ --format terasort -o sorted/
  cdcctl sort sales.csv --by region --by price:number:desc -o sorted.csv
  zcat log.gz | cdcctl sort - --format lines --local 2""",
)
@click.argument("inputs", nargs=-1, type=flags.PATH, metavar="[INPUT]...")
@flags.table
@flags.order
@click.option("--size", metavar="SIZE", help="With no input, how much to generate. Default: 240MB.")
@click.option("--seed", type=int, default=0, help="Of generated input.")
@flags.job
def command(inputs: tuple[str, ...], **given: Any) -> None:
    """Sort records stably, and verify the result.

    An INPUT is a file, a folder, - for stdin, or cdc:NAME. With none, the workers generate records.
    """
    submit(
        given,
        bool(inputs),
        lambda cluster, output, progress: cluster.sort(
            inputs or None, output, progress=progress, **given
        ),
    )
