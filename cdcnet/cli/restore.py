from typing import Any

import click

from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.cli.ls import dataset_table, print_problems


@click.command("restore", epilog="Example: cdcctl restore sales")
@click.argument("name")
@click.option(
    "--version", metavar="ID", help="As `ls --trash` lists it. Default: the latest that is whole."
)
@flags.cluster
@flags.as_json
def command(name: str, version: str | None, as_json: bool, **given: Any) -> None:
    """Bring a dataset back from the trash.

    If NAME is taken, what it holds goes to the trash instead.
    """
    with open_cluster(given, lasting=True) as cluster:
        dataset = cluster.restore(name, version=version)
    if as_json:
        display.print_json(dataset)
    else:
        click.echo(dataset_table([dataset]))
    print_problems([dataset])
