"""What `sort`, `shuffle` and `run` share: where the records and the report go."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import click

from cdcnet.cli import display
from cdcnet.cli.clusters import is_plainly_local, open_cluster
from cdcnet.cli.report import in_full, one_line
from cdcnet.client.cluster import Cluster
from cdcnet.client.job_connection import OnProgress
from cdcnet.client.operands import Output
from cdcnet.specs.report import Report


def submit(
    verb: str,
    flags: dict[str, Any],
    has_input: bool,
    fastest_workers: int,
    call: Callable[[Cluster, Output | None, OnProgress | None], Report],
) -> None:
    """Takes its own flags out of `flags` before `call`, which gets the rest from there."""
    is_plain = has_input and is_plainly_local(flags)
    if is_plain:
        flags |= {"local": fastest_workers, "r": 1}
    with open_cluster(flags, says_so=not is_plain) as cluster:
        output, as_json = flags.pop("output"), flags.pop("as_json")
        to_stdout = output == "-" or (output is None and has_input)
        shares_terminal = to_stdout and sys.stdout.isatty()
        with nullcontext() if shares_terminal else display.progress_bar() as progress:
            report = call(cluster, sys.stdout.buffer if to_stdout else output, progress)
    for note in report.notes:
        display.note(note)
    if as_json:
        display.print_json(report, err=to_stdout)
    else:
        click.echo((one_line if is_plain else in_full)(verb, report), err=to_stdout)
