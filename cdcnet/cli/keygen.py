from pathlib import Path

import click

from cdcnet.cli import flags
from cdcnet.net.keys import new_key, write_key


@click.command("keygen", epilog="Example: cdcctl keygen cluster.pem")
@click.argument("file", type=flags.PATH)
def command(file: str) -> None:
    """Make a cluster key. Copy it to every host, beside hosts.txt."""
    write_key(Path(file), new_key())
