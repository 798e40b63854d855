from typing import Any

import click

from cdcnet.cli import flags
from cdcnet.cli.clusters import open_cluster


@click.command("cancel", epilog="Example: cdcctl cancel 3f9a0c1d22b7")
@click.argument("job")
@flags.cluster
def command(job: str, **given: Any) -> None:
    """Cancel a queued or running job."""
    with open_cluster(given, lasting=True) as cluster:
        cluster.cancel(job)
