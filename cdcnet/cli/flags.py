"""The flags that several commands share."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, get_args

import click
from click.core import ParameterSource

from cdcnet import formats
from cdcnet.base.flags import THREADS
from cdcnet.base.limits import MAX_WORKERS
from cdcnet.base.units import parse_r
from cdcnet.cli import display
from cdcnet.client.scratch import TEMP_DIR_VARIABLE
from cdcnet.net import transports
from cdcnet.specs.settings import NETWORKS, Compress

Command = TypeVar("Command", bound=Callable[..., Any])
PATH = click.Path(readable=False, allow_dash=True)


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _shares(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(map(int, text.split(":")))
    except ValueError:
        raise click.BadParameter("write whole numbers, like 1:2:2") from None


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

parts = click.option(
    "--parts",
    type=int,
    metavar="N",
    help="Write a folder of N near-equal parts. Default: one for each worker.",
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")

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
        help="Start K workers here. With no hosts list: 16 for a design, else what is fastest.",
    ),
    click.option(
        "--dask", metavar="ADDRESS", help="Start a worker on each of this Dask scheduler's."
    ),
    click.option("--memory", metavar="SIZE", help="Of each worker that --local or --dask starts."),
    click.option(
        "--share",
        type=PATH,
        multiple=True,
        metavar="DIR",
        help="A folder that the workers on Dask may use in place.",
    ),
)

design = _together(
    click.option(
        "--scheme",
        metavar="NAME",
        help="flcd (the default from 3 workers), kr, lmya, uncoded, an installed one, or auto.",
    ),
    click.option(
        "--r",
        type=parse_r,
        metavar="R",
        help="How many workers hold each file, like 3 or 2.5. Default: the valid one nearest 3.",
    ),
    click.option(
        "--shares",
        metavar="A:B:...",
        callback=_shares,
        help="Each worker's share: for lmya, or on 3 workers.",
    ),
)

link = _together(
    click.option(
        "--network",
        type=click.Choice(NETWORKS),
        help="What is capped: each host in and out, each host out, or one link for all.",
    ),
    click.option("--rate", metavar="RATE", help="The cap, like 100mbit."),
)

max_r = click.option(
    "--max-r",
    type=click.IntRange(1),
    metavar="R",
    help="The most copies that the planner may store. Default: K/2.",
)

table = _together(
    click.option(
        "--format", metavar="FORMAT", help=f"{formats.names()}. Default: by the extension."
    ),
    click.option(
        "--encoding", metavar="NAME", help="Of text: a code page, like cp1252. Unicode is detected."
    ),
    click.option(
        "--delimiter",
        metavar="CHAR",
        help="csv: the separator, or tab, or whitespace. Default: detected.",
    ),
    click.option("--quote", metavar="CHAR", help="csv: the quote, or none. Default: detected."),
    click.option("--escape", metavar="CHAR", help="csv: what stands before a quote in a cell."),
    click.option("--comment", metavar="PREFIX", help="csv: drop the rows that start with this."),
    click.option("--no-header", is_flag=True, help="csv: the first row is data."),
    click.option(
        "--header-row",
        type=click.IntRange(0, 10_000),
        metavar="N",
        help="csv: the header's row, from 1; 0 if there is none.",
    ),
)

order = _together(
    click.option(
        "--by",
        multiple=True,
        metavar="COLUMN[:TYPE][:desc]",
        help="A key: a name, a position or a JSON path. TYPE is text, number, date, time or "
        "natural. Repeatable.",
    ),
    click.option("--reverse", is_flag=True, help="Descending order. Equal keys keep their order."),
    click.option(
        "--null",
        multiple=True,
        metavar="TEXT",
        help="A key that is missing, and goes last. Repeatable.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How dates are written."
    ),
)

schedule = click.option(
    "--schedule",
    type=click.Choice(["pipelined", "staged", "serial"]),
    default="pipelined",
    help="Overlap the stages (the default), time each apart, or also send one at a time.",
)

hub_rate = click.option(
    "--hub-rate", metavar="RATE", help="Of the master's link, for --transport hub. Default: --rate."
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

compress = click.option(
    "--compress",
    type=click.Choice(get_args(Compress)),
    default="auto",
    help="Compress what is shuffled. Default: auto, where the data and the link make it pay.",
)

job = _together(
    click.option(
        "-o",
        "--output",
        type=PATH,
        metavar="OUTPUT",
        help="FILE, DIR/ or cdc:NAME. Default: stdout.",
    ),
    click.option(
        "--copies",
        type=click.IntRange(1, 1000),
        metavar="N",
        help="Of a cdc:NAME output. Default: 2.",
    ),
    design,
    click.option(
        "--no-coding",
        "coding",
        flag_value=False,
        default=True,
        help="Keep the placement, and send plain segments.",
    ),
    click.option(
        "--transport",
        type=click.Choice([*transports.names(), "auto"]),
        help=f"Default: {transports.DEFAULT.name}, or auto with --scheme auto.",
    ),
    compress,
    schedule,
    link,
    max_r,
    click.option("--multicast-rate", metavar="RATE", help="A ceiling for each multicast sender."),
    click.option(
        "--multicast-ttl",
        type=click.IntRange(1, 255),
        default=1,
        metavar="N",
        help="Routers to pass, plus one. Default: 1.",
    ),
    click.option(
        "--threads", type=THREADS, metavar="N", help="The most on each worker. Default: its cores."
    ),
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
