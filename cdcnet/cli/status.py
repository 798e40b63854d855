from typing import Any

import click

from cdcnet.base.units import show_size
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.cli.jobs import job_table
from cdcnet.cli.ls import dataset_table, print_problems
from cdcnet.model.report import OPEN, UNWELL, NodeStatus


def _row(node: NodeStatus) -> list[object]:
    if node.state == "down":
        return [node.node, node.address, node.state, *"-----"]
    memory = f"{show_size(node.memory_bytes)} of {show_size(node.memory_limit_bytes)}"
    disk = show_size(node.disk_free_bytes)
    return [
        node.node,
        node.address,
        node.state,
        node.version,
        node.peers,
        memory,
        disk,
        f"{len(node.jobs)} jobs" if len(node.jobs) > 1 else node.job or "",
    ]


@click.command("status", epilog="Example: cdcctl status --peers hosts.txt")
@flags.any_cluster
@flags.as_json
def command(as_json: bool, **given: Any) -> int:
    """Show every node, dataset and open job. Exits 0 when no node is down or sick."""
    with open_cluster(given, embedded_by_default=False) as cluster:
        nodes, datasets = cluster.status(), cluster.datasets()
        jobs = [job for job in cluster.jobs() if job.state in OPEN]
    unwell = [node for node in nodes if node.state in UNWELL]
    if as_json:
        display.print_json({"up": not unwell, "nodes": nodes, "datasets": datasets, "jobs": jobs})
    else:
        headings = ["node", "address", "state", "version", "peers", "memory", "free disk", "job"]
        click.echo(display.table(headings, map(_row, nodes)))
        if datasets:
            click.echo(f"\n{dataset_table(datasets)}")
        if jobs:
            click.echo(f"\n{job_table(jobs)}")
    print_problems(datasets)
    for node in unwell:
        display.tell("cdcctl", node.reason)
    return 1 if unwell else 0
