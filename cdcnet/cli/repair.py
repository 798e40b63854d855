from typing import Any

import click

from cdcnet.base.errors import CdcError
from cdcnet.base.text import printable
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.model.report import Dataset, Repair


def _failed(dataset: Dataset, error: CdcError) -> Repair:
    """The missing replicas were not counted, but each missing copy lacks at least one."""
    missing = max(dataset.wanted_copies - dataset.copies, 1)
    return Repair(dataset.name, 0, missing, [f"dataset {dataset.name} is not repaired: {error}"])


@click.command("repair", epilog="Example: cdcctl repair sales")
@click.argument("names", nargs=-1, metavar="[NAME]...")
@flags.cluster
@flags.as_json
def command(names: tuple[str, ...], as_json: bool, **given: Any) -> int:
    """Check datasets, and restore them on the present hosts.

    With no NAME, of all datasets. It goes on after one that cannot be restored, and exits 1.
    """
    repairs, status = [], 0
    with open_cluster(given, lasting=True) as cluster:
        for name in names or [dataset.name for dataset in cluster.datasets()]:
            try:
                repairs.append(cluster.repair(name))
            except CdcError as error:
                # This raises if the master is lost, which no other dataset would get past either.
                listed = {dataset.name: dataset for dataset in cluster.datasets()}
                if name in listed:
                    repairs.append(_failed(listed[name], error))
                elif names:
                    display.tell("cdcctl", str(error))
                    status = 2
                else:
                    repairs.append(Repair(name, 0, 0, [f"dataset {name} was removed meanwhile"]))
    if as_json:
        display.print_json({"repairs": repairs})
    else:
        rows = [(repair.name, repair.restored, repair.missing) for repair in repairs]
        click.echo(display.table(["name", "restored", "still missing"], rows))
    for note in dict.fromkeys(note for repair in repairs for note in repair.notes):
        click.echo(f"cdcctl: {printable(note)}", err=True)
    return status or int(any(repair.missing for repair in repairs))
