import fcntl
import os
import termios
from typing import Any

import click

from cdcnet.base.errors import InputError
from cdcnet.cli import display, flags
from cdcnet.cli.help import Command
from cdcnet.cli.submit import submit


@click.command(
    "sort",
    cls=Command,
    epilog="""\b
Examples:
  cdcctl sort --scheme flcd --r 7
  cdcctl sort teragen/ --format terasort -o sorted/
  cdcctl sort sales.csv --by region --by price:number:desc -o sorted.csv
  cdcctl sort events/ --by ts -o sorted.parquet
  cut -f 3 log.tsv | cdcctl sort - --format lines -o names.txt.gz""",
)
@click.argument("inputs", nargs=-1, type=flags.PATH, metavar="[INPUT]...")
@flags.table
@flags.order
@click.option("--unique", is_flag=True, help="Keep only the first record of each key.")
@flags.parts
@click.option("--size", metavar="SIZE", help="With no input, how much to generate. Default: 240MB.")
@click.option("--seed", type=int, default=0, metavar="S", help="Of generated input.")
@flags.job
def command(inputs: tuple[str, ...], **given: Any) -> None:
    """Sort records stably, and verify the result.

    An INPUT is a file, a folder, - for stdin, or cdc:NAME. With none, the workers generate records.
    """
    if not inputs and given["size"] is None:
        _mind_unread_input(given["output"])
    submit(
        "Sorted",
        given,
        has_input=bool(inputs),
        fastest_workers=1,  # it has all the cores, and nothing to send
        call=lambda cluster, output, progress: cluster.sort(
            inputs or None, output, progress=progress, **given
        ),
    )


def _stdin_has_data() -> bool:
    """It never waits: ssh leaves a pipe open that nothing will ever write to."""
    try:
        return not os.isatty(0) and any(fcntl.ioctl(0, termios.FIONREAD, bytes(4)))
    except OSError:
        return False


def _mind_unread_input(output: str | None) -> None:
    if not _stdin_has_data():
        return
    advice = "standard input has data, but no input is named; write - to sort it"
    if output is not None:
        raise InputError(f"{advice}, or give --size to generate records")
    display.note(f"{advice}. These records are generated")
