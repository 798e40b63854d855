from functools import partial
from typing import Any

import click

from cdcnet.base import machine
from cdcnet.cli import flags, job_flags
from cdcnet.cli.clusters import is_plainly_local, open_cluster
from cdcnet.cli.help import Command
from cdcnet.cli.submit import call
from cdcnet.client.defaults import DEFAULT_LOCAL_WORKERS
from cdcnet.client.keywords import JobArguments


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
@job_flags.of(JobArguments)
@flags.job
def command(job: str, inputs: tuple[str, ...], **given: Any) -> None:
    """Run a MapReduce job, such as wordcount."""
    if is_plain := is_plainly_local(given):
        # A worker runs a job's code on one core, so each core gets a worker.
        given |= {"local": min(machine.cores(), DEFAULT_LOCAL_WORKERS), "r": 1}
    with open_cluster(given, says_so=not is_plain) as cluster:
        call(partial(cluster.run, job), "Reduced", inputs, given, is_brief=is_plain)
