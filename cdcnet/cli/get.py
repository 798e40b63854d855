import sys
from typing import Any

import click

from cdcnet.base.errors import InputError
from cdcnet.cli import flags
from cdcnet.cli.clusters import open_cluster


@click.command("get", epilog="Example: cdcctl get sales sales.csv")
@click.argument("name")
@click.argument("file", required=False, type=flags.PATH)
@click.option("-o", "--output", type=flags.PATH, metavar="FILE", help="The same as FILE.")
@click.option("--part", type=int, metavar="I", help="Only this part, from 0. See `cdcctl ls NAME`.")
@flags.cluster
def command(
    name: str, file: str | None, output: str | None, part: int | None, **given: Any
) -> None:
    """Write a dataset to FILE, to S3 or to stdout."""
    if file and output:
        raise InputError("give either FILE or -o")
    target = file or output or "-"
    with open_cluster(given, lasting=True) as cluster:
        cluster.get(name, sys.stdout.buffer if target == "-" else target, part=part)
