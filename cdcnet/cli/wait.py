from typing import Any

import click

from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.cli.put import show_stored
from cdcnet.cli.submit import show_report
from cdcnet.client.cluster import ended
from cdcnet.client.handle import report_of
from cdcnet.model.report import Report

_VERBS = {"sort": "Sorted", "shuffle": "Shuffled", "partition": "Partitioned"}


@click.command("wait", epilog="Example: cdcctl wait 3f9a0c1d22b7")
@click.argument("job")
@flags.cluster
@flags.as_json
def command(job: str, as_json: bool, **given: Any) -> None:
    """Follow a job to its end, and show its report.

    It exits as the job's own command would have. Ctrl-C ends only the waiting.
    """
    with open_cluster(given, lasting=True) as cluster, display.progress_bar() as progress:
        end = ended(cluster, job, progress)
    report = report_of(end)
    if isinstance(report, Report):
        show_report(report, _VERBS.get(end.description.partition(" ")[0], "Reduced"), as_json)
    elif report:
        show_stored(report, as_json)
    elif as_json:
        display.print_json({"id": job})
