import fcntl
import os
import termios
from typing import Any

import click

from cdcnet.base.errors import InputError
from cdcnet.cli import display, flags, job_flags
from cdcnet.cli.help import Command
from cdcnet.cli.submit import reorder
from cdcnet.client.keywords import SortArguments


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
@job_flags.of(SortArguments)
@flags.job
def command(inputs: tuple[str, ...], **given: Any) -> None:
    """Sort records stably, and verify the result.

    An INPUT is a file, a folder, s3://BUCKET/KEY, - for stdin, or cdc:NAME. With none, the workers
    generate records.
    """
    if not inputs and given["size"] is None:
        _mind_unread_input(given["output"])
    reorder("sort", "Sorted", inputs, given)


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
