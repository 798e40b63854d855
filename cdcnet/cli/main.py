"""cdcctl: find the command, and turn errors and signals into messages and exit codes."""

import gc
import logging
import os
import signal
import sys
from importlib import import_module

import click

from cdcnet.base.errors import CdcError, InputError, ProgramError, explain
from cdcnet.base.text import printable
from cdcnet.base.version import VERSION

_COMMANDS = (
    "sort", "run", "gen", "validate", "plan", "bench", "lab",
    "put", "get", "ls", "rm", "repair",
    "status", "jobs", "cancel", "keygen", "deploy-files",
)  # fmt: skip
_INTERRUPTED = 130


class _Commands(click.Group):
    """Imports only the command that is used."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        gc.disable()  # all that the imports make is kept
        command: click.Command = import_module(f"cdcnet.cli.{cmd_name.replace('-', '_')}").command
        gc.freeze()
        gc.enable()
        return command


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  cdcctl sort --scheme flcd --r 7
  cdcctl sort sales.csv --by price:number:desc -o sorted.csv
  cdcctl lab --workers 16 --network shared -- cdcctl bench --transport multicast

Shell completion: eval "$(_CDCCTL_COMPLETE=bash_source cdcctl)", or zsh_source or fish_source.""",
)
@click.option(
    "--dask", metavar="ADDRESS", help="Start the daemons on this Dask scheduler's workers."
)
@click.version_option(VERSION, prog_name="cdcctl")
def cdcctl(dask: str | None) -> None:
    """Sort and shuffle data with coded distributed computing."""


def _interrupt(*_: object) -> None:
    # Once is enough: a second signal must not cut the clean-up short.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"note: {printable(record.getMessage())}", err=True)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.getLogger("cdcnet").addHandler(_Notes(logging.WARNING))
    signal.signal(signal.SIGINT, _interrupt)
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        signal.signal(signal.SIGHUP, _interrupt)
    try:
        sys.exit(cdcctl.main(prog_name="cdcctl", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        click.echo("cdcctl: interrupted", err=True)
        sys.exit(_INTERRUPTED)
    except (CdcError, OSError) as error:
        if isinstance(error.__cause__, BrokenPipeError):  # the reader has had enough, as `head` has
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        else:
            text = explain(error) if isinstance(error, OSError) else str(error)
            lines = text.split("\n") if isinstance(error, ProgramError) else [text]
            # Indented, so that no line of a user's can pass for one of ours.
            click.echo("cdcctl: " + "\n  ".join(map(printable, lines)), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # collecting on the way out takes a tenth of a short command's time
