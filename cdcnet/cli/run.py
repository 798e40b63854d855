from typing import Any

import click

from cdcnet.base import machine
from cdcnet.cli import flags
from cdcnet.cli.submit import submit
from cdcnet.client.connect import DEFAULT_LOCAL_WORKERS


@click.command(
    "run",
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
    """Run a MapReduce job that the workers have, such as wordcount."""
    submit(
        given,
        True,
        min(machine.cores(), DEFAULT_LOCAL_WORKERS),  # a worker runs a job's code on one core
        lambda cluster, output, progress: cluster.run(
            job, inputs, output, progress=progress, **given
        ),
    )
