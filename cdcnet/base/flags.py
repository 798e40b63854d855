"""The flags that cdcnetd and cdcctl share."""

import click

from cdcnet.base.limits import MAX_THREADS

THREADS = click.IntRange(1, MAX_THREADS)

timeout = click.option(
    "--timeout",
    type=click.FloatRange(0.5, 3600),
    default=10.0,
    metavar="SECONDS",
    help="Give up on a silent node after this long. Default: 10.",
)
