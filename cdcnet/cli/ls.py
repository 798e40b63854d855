from collections.abc import Iterable
from typing import Any

import click

from cdcnet.base.text import counted
from cdcnet.base.units import show_r, show_size
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.specs.report import Dataset


def dataset_table(datasets: Iterable[Dataset]) -> str:
    headings = ["name", "format", "size", "scheme", "r", "workers", "copies", "wanted"]
    return display.table([*headings, "survives", ""], map(_row, datasets))


def _row(one: Dataset) -> list[object]:
    design = [one.scheme, show_r(one.r), one.workers]
    survives = counted(one.survives, "loss", "losses")
    if one.zones > 1:
        survives += f" or {counted(one.zones - 1, 'zone')}"
    copies = [one.copies, one.wanted_copies, survives, "unwell" if one.problem else ""]
    return [one.name, one.format, show_size(one.bytes), *design, *copies]


def print_problems(datasets: Iterable[Dataset]) -> None:
    for dataset in datasets:
        if dataset.problem:
            display.note(f"{dataset.name}: {dataset.problem}")


@click.command("ls", epilog="Example: cdcctl ls --json")
@flags.cluster
@flags.as_json
def command(as_json: bool, **given: Any) -> None:
    """List the stored datasets, with the copies that exist."""
    with open_cluster(given, lasting=True) as cluster:
        datasets = cluster.datasets()
    if as_json:
        display.print_json({"datasets": datasets})
    else:
        click.echo(dataset_table(datasets))
    print_problems(datasets)
