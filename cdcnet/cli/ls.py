from collections.abc import Iterable
from typing import Any

import click

from cdcnet.base.units import show_size
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.specs.report import Dataset


def dataset_table(datasets: Iterable[Dataset]) -> str:
    rows = [
        (d.name, d.format, show_size(d.bytes), d.scheme, d.r, d.workers, d.copies) for d in datasets
    ]
    return display.table(["name", "format", "size", "scheme", "r", "workers", "copies"], rows)


@click.command("ls", epilog="Example: cdcctl ls --json")
@flags.cluster
@flags.as_json
def command(as_json: bool, **given: Any) -> None:
    """List the stored datasets."""
    with open_cluster(given, lasting=True) as cluster:
        datasets = cluster.datasets()
    if as_json:
        display.print_json({"datasets": datasets})
    else:
        click.echo(dataset_table(datasets))
