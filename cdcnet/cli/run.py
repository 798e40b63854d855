from typing import Any

import click

from cdcnet.base import machine
from cdcnet.cli import flags
from cdcnet.cli.help import Command
from cdcnet.cli.submit import submit
from cdcnet.client.connect import DEFAULT_LOCAL_WORKERS


@click.command(
    "run",
    cls=Command,
    epilog="""\b
Examples:
  cdcctl run wordcount books/ -o counts.tsv --scheme flcd --r 3
  cdcctl run totals sales.csv --local 4 --jobs ./myjobs""",
)
@click.argument("job")
@click.argument("inputs", nargs=-1, required=True, type=flags.PATH, metavar="INPUT...")
@click.option(
    "--jobs",
    type=click.Path(exists=True, file_okay=False),
    multiple=True,
    metavar="DIR",
    help="Where workers that --local or --dask starts may load JOB.py from.",
)
@flags.table
@flags.job
def command(job: str, inputs: tuple[str, ...], **given: Any) -> None:
    """Run a MapReduce job, such as wordcount."""
    submit(
        "Reduced",
        given,
        has_input=True,
        # A worker runs a job's code on one core.
        fastest_workers=min(machine.cores(), DEFAULT_LOCAL_WORKERS),
        call=lambda cluster, output, progress: cluster.run(
            job, inputs, output, progress=progress, **given
        ),
    )
