from collections.abc import Iterable
from typing import Any

import click

from cdcnet.base.text import counted
from cdcnet.base.units import show_r, show_size
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.client.cluster import Cluster
from cdcnet.model.fields import dataset_name
from cdcnet.model.report import Dataset, DatasetPart, Trashed

_WHY = {"replaced": "replaced", "late": "dropped late", "uncommitted": "never committed"}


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


def _trash_table(versions: Iterable[Trashed]) -> str:
    rows = (
        [one.name, one.version, show_size(one.bytes), one.copies, _WHY[one.reason], _left(one)]
        for one in versions
    )
    return display.table(["name", "version", "size", "copies", "why", "stays"], rows)


def _left(version: Trashed) -> str:
    minutes = int(version.seconds_left // 60)
    return f"{minutes // 60} h" if minutes >= 120 else f"{minutes} min"


def _list_trash(cluster: Cluster, name: str | None, as_json: bool) -> None:
    versions = [one for one in cluster.trash() if name in (None, one.name)]
    if as_json:
        display.print_json({"trash": versions})
    else:
        click.echo(_trash_table(versions))
    if not all(version.copies for version in versions):
        display.note("a version with 0 copies is not whole on the nodes that are up")


def _list_parts(cluster: Cluster, name: str, as_json: bool) -> None:
    parts = cluster.parts(name)
    datasets = [one for one in cluster.datasets() if one.name == name]
    if as_json:
        display.print_json({"datasets": datasets, "parts": parts})
    else:
        click.echo(dataset_table(datasets) + "\n")
        click.echo(display.table(["part", "records", "size", "holders"], map(_part_row, parts)))
    print_problems(datasets)


def _part_row(one: DatasetPart) -> list[object]:
    records = "" if one.records is None else f"{one.records:,}"
    return [one.part, records, show_size(one.bytes), " ".join(map(str, one.holders)) or "none"]


@click.command("ls", epilog="Example: cdcctl ls sales --json")
@click.argument("name", required=False)
@click.option("--trash", is_flag=True, help="List what `cdcctl restore` can bring back instead.")
@flags.cluster
@flags.as_json
def command(name: str | None, trash: bool, as_json: bool, **given: Any) -> None:
    """List the stored datasets, or the parts of one."""
    name = None if name is None else dataset_name(name)
    with open_cluster(given, lasting=True) as cluster:
        if trash:
            return _list_trash(cluster, name, as_json)
        if name:
            return _list_parts(cluster, name, as_json)
        datasets = cluster.datasets()
    if as_json:
        display.print_json({"datasets": datasets})
    else:
        click.echo(dataset_table(datasets))
    print_problems(datasets)
