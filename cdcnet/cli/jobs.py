from collections.abc import Sequence
from typing import Any

import click

from cdcnet.base.limits import MAX_ENDED_JOBS
from cdcnet.base.text import printable
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.model.report import JobStatus


def job_table(jobs: Sequence[JobStatus], shows_errors: bool = False) -> str:
    rows = [(j.job, j.state, j.stage, f"{j.seconds:.1f}", j.description) for j in jobs]
    headings = ["job", "state", "stage", "seconds", "description"]
    heading, *lines = display.table(headings, rows).split("\n")
    shown = [heading]
    for job, line in zip(jobs, lines, strict=True):
        shown.append(line)
        if shows_errors and job.state == "failed":
            shown += [f"  {printable(part)}" for part in job.error.split("\n")]
    return "\n".join(shown)


@click.command("jobs", epilog="Example: cdcctl jobs --json")
@click.option(
    "--all", "lists_all", is_flag=True, help=f"List the last {MAX_ENDED_JOBS:,}, with their errors."
)
@flags.cluster
@flags.as_json
def command(lists_all: bool, as_json: bool, **given: Any) -> None:
    """List the last 50 jobs, and those that run or wait."""
    with open_cluster(given, lasting=True) as cluster:
        jobs = cluster.jobs(all=lists_all)
    if as_json:
        display.print_json({"jobs": jobs})
    else:
        click.echo(job_table(jobs, shows_errors=lists_all))
