from typing import Any

import click

from cdcnet.base.errors import InputError
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster


@click.command("rm", epilog="Example: cdcctl rm sales")
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@flags.cluster
def command(names: tuple[str, ...], **given: Any) -> int:
    """Remove datasets, with their earlier versions in the trash.

    Workers that are down move theirs to the trash when they return.
    """
    status = 0
    with open_cluster(given, lasting=True) as cluster:
        for name in names:
            try:
                cluster.remove(name)
            except InputError as error:
                display.tell("cdcctl", str(error))
                status = 2
    return status
