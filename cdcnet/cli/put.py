from typing import Any

import click

from cdcnet.cli import display, flags, job_flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.cli.help import Command
from cdcnet.cli.ls import dataset_table
from cdcnet.client.keywords import PutArguments


@click.command("put", cls=Command, epilog="Example: cdcctl put sales.csv sales --scheme flcd --r 3")
@click.argument("inputs", nargs=-1, required=True, type=flags.PATH, metavar="INPUT...")
@click.argument("name")
@job_flags.of(PutArguments)
@flags.cluster
@flags.as_json
def command(inputs: tuple[str, ...], name: str, as_json: bool, **given: Any) -> None:
    """Store files as the dataset cdc:NAME."""
    with open_cluster(given, lasting=True) as cluster, display.progress_bar() as progress:
        dataset = cluster.put(inputs, name, progress=progress, **given)
    if as_json:
        display.print_json(dataset)
    else:
        click.echo(dataset_table([dataset]))
