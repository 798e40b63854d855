"""Tables, JSON, progress and the report of a job."""

import json
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from queue import SimpleQueue

import click
import msgspec

from cdcnet.base.text import counted, printable
from cdcnet.base.units import show_r, show_size
from cdcnet.client.conversation import OnProgress
from cdcnet.planner.gains import gains_of
from cdcnet.specs.report import Progress, Report

_NOTABLE_OVERHEAD = 1.1


def print_json(value: object, err: bool = False) -> None:
    click.echo(json.dumps(msgspec.to_builtins(value), indent=2), err=err)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Plain columns that no terminal width cuts short. Columns of numbers align on the right."""
    cells = [[printable(str(cell)) for cell in row] for row in (headings, *rows)]
    columns = [
        [
            (cell.rjust if all(c[:1] in "0123456789-" for c in column[1:]) else cell.ljust)(
                max(map(len, column))
            )
            for cell in column
        ]
        for column in zip(*cells, strict=True)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


@contextmanager
def progress_bar() -> Iterator[OnProgress | None]:
    """On a terminal only. It appears with the first news, so that it never covers typed input."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=1.01)

    # A thread draws it, since writing blocks while a terminal is stopped, and the job must not.
    waiting: SimpleQueue[Progress | None] = SimpleQueue()

    def draw() -> None:
        while news := waiting.get():
            description = f"job {news.job}  {news.stage:8}"
            bar.update(task, description=description, completed=news.fraction)
            bar.start()
        bar.stop()

    drawing = threading.Thread(target=draw, daemon=True)
    drawing.start()
    try:
        yield waiting.put
    finally:
        waiting.put(None)
        drawing.join()


def _gain(report: Report) -> str:
    if report.r > 1 and not report.plain_bytes:
        return "no IV had to cross the network"
    gains = gains_of(report)
    compression = f"{gains.compression:.2f}x from compression" if gains.compression != 1 else ""
    if report.r == 1:
        return (
            f"{compression + '; otherwise ' if compression else ''}none: each file has one holder"
        )
    gain = f"{gains.replication:.2f}x fewer bytes than uncoded from replication"
    gain += compression and f", {compression}"
    if gains.coding != 1:
        return f"{gain}, and {gains.coding:.2f}x from coding"
    if report.wire_bytes > _NOTABLE_OVERHEAD * report.plain_bytes:
        gain += (
            f", before headers and padding added {report.wire_bytes / report.plain_bytes - 1:.0%}"
        )
    if not report.coding:
        return f"{gain}; coding is off"
    return f"{gain}; none from coding, as {report.transport} sends a copy to each receiver"


def _wire(report: Report) -> str:
    wire = f"{show_size(report.wire_bytes)} between workers"
    if report.hub_bytes:
        sent, copied = show_size(report.wire_bytes), show_size(report.hub_bytes)
        wire = f"{sent} from the workers, and {copied} from the master"
    if report.cross_zone_bytes:
        wire += f"; {show_size(report.cross_zone_bytes)} crossed zones"
    return wire


def _safety(report: Report) -> list[str]:
    """A fractional r does not say it."""
    if isinstance(report.r, int):
        return []
    return [f"safe  the input survives the loss of any {counted(report.survives, 'worker')}"]


def print_report(report: Report, as_json: bool, err: bool) -> None:
    for note in report.notes:
        click.echo(f"note: {printable(note)}", err=True)
    if as_json:
        return print_json(report, err)
    seconds = msgspec.structs.asdict(report.seconds)
    shown = [name for name in seconds if name not in ("queued", "probe") or seconds[name] >= 0.01]
    overlap = " (map to decode overlap)" if report.schedule == "pipelined" else ""
    workers = counted(report.workers, "worker")
    lines = [
        f"{report.scheme}, r = {show_r(report.r)}, {workers}, {report.transport}, "
        f"{report.schedule}: {report.records:,} records, {show_size(report.bytes)}, verified",
        "",
        table(["", *shown], [["seconds", *(f"{seconds[name]:.2f}" for name in shown)]]) + overlap,
        "",
        *([f"read  {printable(report.read_as)}"] if report.read_as else []),
        f"load  {report.load.theory:.4f} in theory, {report.load.measured:.4f} as counted",
        f"wire  {_wire(report)}",
        f"gain  {_gain(report)}",
        *_safety(report),
    ]
    click.echo("\n".join(lines), err=err)
