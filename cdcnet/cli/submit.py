"""What `sort` and `run` share: where the records and the report go."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from cdcnet.cli import display
from cdcnet.cli.clusters import open_cluster
from cdcnet.client.cluster import Cluster, Output
from cdcnet.client.conversation import OnProgress
from cdcnet.specs.report import Report


def submit(
    flags: dict[str, Any],
    has_input: bool,
    fastest_workers: int,
    call: Callable[[Cluster, Output | None, OnProgress | None], Report],
) -> None:
    """Takes its own flags out of `flags` before `call`, which gets the rest from there."""
    with open_cluster(flags, fastest_workers=fastest_workers if has_input else None) as cluster:
        output, as_json = flags.pop("output"), flags.pop("as_json")
        to_stdout = output == "-" or (output is None and has_input)
        shares_terminal = to_stdout and sys.stdout.isatty()
        with nullcontext() if shares_terminal else display.progress_bar() as progress:
            report = call(cluster, sys.stdout.buffer if to_stdout else output, progress)
    display.print_report(report, as_json, err=to_stdout)
