"""The flags that several commands share, apart from a job's options in job_flags.py."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from cdcnet.base.limits import MAX_WORKERS
from cdcnet.base.scratch import TEMP_DIR_VARIABLE
from cdcnet.cli import display

Command = TypeVar("Command", bound=Callable[..., Any])
PATH = click.Path(readable=False, allow_dash=True)


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _use_temp_dir(context: click.Context, option: click.Parameter, folder: str | None) -> None:
    if folder:
        os.environ[TEMP_DIR_VARIABLE] = os.path.abspath(folder)


temp_dir = click.option(
    "--temp-dir",
    type=click.Path(exists=True, file_okay=False),
    metavar="DIR",
    callback=_use_temp_dir,
    expose_value=False,
    help="For copies and local workers' spill. Default: $TMPDIR, or /var/tmp if that is memory.",
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")

detach = click.option(
    "--detach", is_flag=True, help="Print the job's id and leave it running. See `cdcctl wait`."
)
cluster = _together(
    click.option(
        "--peers",
        type=PATH,
        metavar="FILE",
        help="The hosts list. Default: $CDCNET_PEERS, ./hosts.txt, /etc/cdcnet/hosts.txt.",
    ),
    click.option(
        "--cluster-key",
        type=PATH,
        metavar="FILE",
        help="Default: $CDCNET_CLUSTER_KEY, or cluster.pem beside the hosts list.",
    ),
    temp_dir,
)

any_cluster = _together(
    cluster,
    click.option(
        "--local",
        type=int,
        metavar="K",
        help="Start K daemons here as workers. With no hosts list, a design gets 16.",
    ),
    click.option(
        "--dask", metavar="ADDRESS", help="Start a worker on each of this Dask scheduler's."
    ),
    click.option(
        "--memory",
        metavar="SIZE",
        help="Of this process, or of each worker that --local or --dask starts.",
    ),
    click.option(
        "--share",
        type=PATH,
        multiple=True,
        metavar="DIR",
        help="A folder or an s3:// prefix that the workers on Dask may use.",
    ),
)

hub_rate = click.option(
    "--hub-rate", metavar="RATE", help="Of the master's link, for --transport hub. Default: --rate."
)

multicast_cap = click.option(
    "--multicast-rate", metavar="RATE", help="The network's cap on all multicast, as Wi-Fi has one."
)

rates = click.option(
    "--rates", metavar="RATE,...", help="A cap for each worker, in place of --rate."
)

weights = click.option(
    "--weights", metavar="A:B:...", help="Each worker's weight, as weight= in a hosts list."
)

zone_rate = click.option("--zone-rate", metavar="RATE", help="Of each zone's link to the others.")

zones = _together(
    click.option(
        "--zones",
        type=click.IntRange(1, MAX_WORKERS),
        metavar="Z",
        help="Divide the workers, in their order, among this many zones.",
    ),
    zone_rate,
)

job = _together(
    click.option(
        "-o",
        "--output",
        type=PATH,
        metavar="OUTPUT",
        help="FILE, DIR/, s3://... or cdc:NAME. Default: stdout.",
    ),
    detach,
    any_cluster,
    as_json,
)


def note_unused(reason: str, *names: str) -> None:
    """If the user gave any of these flags."""
    context = click.get_current_context()
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.name in names and source == ParameterSource.COMMANDLINE:
            display.note(f"{parameter.opts[-1]} made no difference: {reason}")
