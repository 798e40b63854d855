from typing import Any

import click

from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster


@click.command("jobs", epilog="Example: cdcctl jobs --json")
@flags.cluster
@flags.as_json
def command(as_json: bool, **given: Any) -> None:
    """List the last 50 jobs, and those that run or wait."""
    with open_cluster(given, lasting=True) as cluster:
        jobs = cluster.jobs()
    if as_json:
        display.print_json({"jobs": jobs})
    else:
        rows = [(j.job, j.state, j.stage, f"{j.seconds:.1f}", j.description) for j in jobs]
        click.echo(display.table(["job", "state", "stage", "seconds", "description"], rows))
