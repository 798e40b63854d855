"""Tables, JSON, notes and progress."""

import json
import shutil
import sys
import textwrap
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from queue import SimpleQueue
from typing import TypeVar

import click
import msgspec

from cdcnet.base.text import printable
from cdcnet.model.report import Progress

Item = TypeVar("Item")
WIDTH = 80


def tell(prefix: str, text: str) -> None:
    """To stderr. It is broken between words for a terminal, and stays one line for a log."""
    line = f"{prefix}: {printable(text)}"
    if sys.stderr.isatty():
        width = shutil.get_terminal_size().columns
        line = textwrap.fill(
            line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    click.echo(line, err=True)


def note(text: str) -> None:
    tell("note", text)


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


def table_of(columns: Mapping[str, Callable[[Item], str]], items: Iterable[Item]) -> str:
    return table(list(columns), ([cell(item) for cell in columns.values()] for item in items))


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None] | None]:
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
