from typing import Any

import click

from cdcnet.base.text import printable
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster


@click.command("repair", epilog="Example: cdcctl repair sales")
@click.argument("names", nargs=-1, metavar="[NAME]...")
@flags.cluster
@flags.as_json
def command(names: tuple[str, ...], as_json: bool, **given: Any) -> int:
    """Check datasets, and restore them on the present hosts.

    With no NAME, of all datasets. Exits 1 if some could not be restored.
    """
    with open_cluster(given, lasting=True) as cluster:
        repairs = [cluster.repair(name) for name in names or [d.name for d in cluster.datasets()]]
    if as_json:
        display.print_json({"repairs": repairs})
    else:
        rows = [(repair.name, repair.restored, repair.missing) for repair in repairs]
        click.echo(display.table(["name", "restored", "still missing"], rows))
    for note in dict.fromkeys(note for repair in repairs for note in repair.notes):
        click.echo(f"cdcctl: {printable(note)}", err=True)
    return 1 if any(repair.missing for repair in repairs) else 0
