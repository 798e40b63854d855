from typing import Any

import click

from cdcnet.cli import display, flags, job_flags
from cdcnet.cli.help import Command
from cdcnet.client.keywords import ValidateArguments
from cdcnet.client.offline import tally
from cdcnet.client.options import parse_options


@click.command("validate", cls=Command, epilog="Example: cdcctl validate sorted/ --format terasort")
@click.argument("paths", nargs=-1, required=True, type=flags.PATH, metavar="PATH...")
@job_flags.of(ValidateArguments)
@flags.as_json
def command(paths: tuple[str, ...], as_json: bool, **given: Any) -> int:
    """Count and checksum records as valsort does. Exits 1 if they are not sorted."""
    counted = tally(paths, parse_options(given, ValidateArguments, "validate").reading)
    checksum = f"{counted.checksum:x}"
    if as_json:
        display.print_json(
            {"records": counted.records, "checksum": checksum, "sorted": counted.ordered}
        )
    else:
        order = "sorted" if counted.ordered else "not sorted"
        click.echo(f"{counted.records:,} records, checksum {checksum}, {order}")
    return 0 if counted.ordered else 1
