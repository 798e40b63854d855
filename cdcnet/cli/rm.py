from typing import Any

import click

from cdcnet.cli import flags
from cdcnet.cli.clusters import open_cluster


@click.command("rm", epilog="Example: cdcctl rm sales")
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@flags.cluster
def command(names: tuple[str, ...], **given: Any) -> None:
    """Remove datasets. Workers that are down drop theirs when they return."""
    with open_cluster(given, lasting=True) as cluster:
        for name in names:
            cluster.remove(name)
