from typing import Any

import click

from cdcnet.base.units import show_size
from cdcnet.cli import clock, display, flags, job_flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.cli.help import Command
from cdcnet.cli.ls import dataset_table
from cdcnet.cli.submit import show_detached
from cdcnet.client.keywords import PutArguments
from cdcnet.model.report import PutReport, waited_for


@click.command("put", cls=Command, epilog="Example: cdcctl put sales.csv sales --scheme flcd --r 3")
@click.argument("inputs", nargs=-1, required=True, type=flags.PATH, metavar="INPUT...")
@click.argument("name")
@job_flags.of(PutArguments)
@flags.detach
@flags.cluster
@flags.as_json
def command(inputs: tuple[str, ...], name: str, as_json: bool, **given: Any) -> None:
    """Store files or S3 objects as the dataset cdc:NAME."""
    with open_cluster(given, lasting=True) as cluster, display.progress_bar() as progress:
        dataset = cluster.put(inputs, name, progress=progress, **given)
    if given["detach"]:
        show_detached(dataset.id, as_json)
    else:
        show_stored(waited_for(dataset, clock.waited_s()), as_json)


def show_stored(dataset: PutReport, as_json: bool) -> None:
    if as_json:
        display.print_json(dataset)
    else:
        size, sent = show_size(dataset.bytes), show_size(dataset.network_bytes.total)
        click.echo(f"Stored {size} in {dataset.seconds.wall:.2f} s; sent {sent}", err=True)
        click.echo(dataset_table([dataset]))
