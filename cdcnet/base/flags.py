"""The flags that cdcnetd and cdcctl share."""

import click

timeout = click.option(
    "--timeout",
    type=click.FloatRange(0.5, 3600),
    default=10.0,
    metavar="SECONDS",
    help="Give up on a silent node after this long. Default: 10.",
)
