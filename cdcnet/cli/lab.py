import os
import re

import click

from cdcnet.base.errors import InputError
from cdcnet.base.flags import timeout as timeout_flag
from cdcnet.base.units import parse_rate
from cdcnet.cli import flags, labels
from cdcnet.cli.help import Command
from cdcnet.client import local_daemons
from cdcnet.client.defaults import memory_for_each
from cdcnet.lab.launch import run_lab
from cdcnet.lab.network import Topology
from cdcnet.model.options import NETWORKS, Network

_DEFAULT_RATE = 100_000_000


def _parse_loss(text: str) -> float:
    if text != "0" and not re.fullmatch(r"\d{1,2}(\.\d{1,4})?%", text, re.ASCII):
        raise InputError(f"--loss is a percentage below 100, like 1% or 0.5%, not {text!r}")
    return float(text.removesuffix("%")) / 100


@click.command(
    "lab",
    cls=Command,
    context_settings={"allow_interspersed_args": False},
    epilog="""\b
Examples:
  cdcctl lab --workers 16 -- cdcctl bench --paper
  cdcctl lab --workers 9 --zones 3 -- cdcctl sort --no-coding
  cdcctl lab --network shared --loss 1% -- cdcctl sort --transport multicast""",
)
@click.option(
    "--workers", type=int, metavar="K", help="Default: 16, or one for each rate or weight."
)
@click.option(
    "--network",
    type=click.Choice(NETWORKS),
    default="switched",
    help="Cap each host in and out (the default), each host out, or one link for all.",
)
@click.option("--rate", metavar="RATE", help="Default: 100mbit.")
@flags.rates
@flags.weights
@flags.zones
@flags.hub_rate
@click.option(
    "--loss", default="0", metavar="PERCENT", help="Drop this share of frames at each receiver."
)
@click.option("--no-multicast", is_flag=True, help="Drop multicast, as a default AWS VPC does.")
@flags.multicast_cap
@click.option("--no-share", is_flag=True, help="Give the workers no shared folder.")
@click.option(
    "--memory", metavar="SIZE", help="Of each worker. Default: a share of this machine's."
)
@timeout_flag
@flags.temp_dir
@click.option(
    "--jobs",
    type=click.Path(exists=True, file_okay=False, resolve_path=True),
    multiple=True,
    metavar="DIR",
    help="As cdcnetd's.",
)
@click.argument("words", nargs=-1, metavar="[-- COMMAND...]")
def command(
    workers: int | None,
    network: Network,
    rate: str | None,
    rates: str | None,
    weights: str | None,
    zones: int | None,
    zone_rate: str | None,
    hub_rate: str | None,
    loss: str,
    no_multicast: bool,
    multicast_rate: str | None,
    no_share: bool,
    memory: str | None,
    timeout: float,
    jobs: tuple[str, ...],
    words: tuple[str, ...],
) -> int:
    """Run a command or a shell on an emulated network.

    Each daemon has a network namespace of its own, with no link to the outside, and shares the
    current folder unless --no-share is given. Exits with the command's status.
    """
    each_rate, each_weight = labels.rates_of(rates), labels.weights_of(weights)
    workers = labels.count_workers(workers, rates=each_rate, weights=each_weight, default=16)
    local_daemons.check_workers(workers)
    if (hub_rate or rates) and network == "shared":
        flag = "--hub-rate" if hub_rate else "--rates"
        raise InputError("a shared network has one link for all", f"use {flag} with another")
    if zone_rate and not zones:
        raise InputError("--zone-rate needs --zones, the number of zones")
    if multicast_rate and no_multicast:
        raise InputError("--multicast-rate and --no-multicast contradict each other", "give one")
    usual_rate = parse_rate(rate) if rate else max(each_rate, default=_DEFAULT_RATE)
    topology = Topology(
        workers,
        network,
        usual_rate,
        _parse_loss(loss),
        not no_multicast,
        parse_rate(hub_rate or usual_rate),
        each_rate,
        list(map(str, each_weight)),
        labels.zones_of(workers, zones),
        parse_rate(zone_rate) if zone_rate else None,
        parse_rate(multicast_rate) if multicast_rate else None,
    )
    arguments = [] if no_share else [f"--share={os.getcwd()}"]
    arguments += [f"--memory={memory_for_each(workers, memory)}"]
    arguments += [f"--threads={local_daemons.threads_for_each(workers, None)}"]
    arguments += [f"--timeout={timeout}", *(f"--jobs={folder}" for folder in jobs)]
    if not words:
        click.echo(f"A shell in the lab: {workers} workers, {network}. Exit to end it.", err=True)
    return run_lab(topology, arguments, words or [os.environ.get("SHELL") or "/bin/sh"])
