import json
import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import msgspec

from cdcnet.base.errors import ClusterError, InputError
from cdcnet.base.units import parse_r, parse_rate, parse_weight, show_r
from cdcnet.cli import display, flags, job_flags
from cdcnet.cli.bench_files import RESULTS, TABLE, require_replaceable
from cdcnet.cli.bench_table import as_text
from cdcnet.cli.clusters import open_cluster
from cdcnet.cli.help import Command
from cdcnet.cli.labels import count_workers, rates_of
from cdcnet.cli.sweep.measure import Setting, Sweep
from cdcnet.client.cluster import Cluster, probe
from cdcnet.coding import schemes
from cdcnet.coding.planner import choice, link
from cdcnet.model.design import DesignSpec, Labels
from cdcnet.model.options import Network
from cdcnet.model.report import UNWELL, Report
from cdcnet.net import transports

_PAPER_ROWS = {
    16: "uncoded lmya:1-3 kr:2,4,8 flcd:2-8",
    22: "uncoded lmya:1-2 kr:2 flcd:2-6",
    25: "uncoded lmya:1-2 kr:5 flcd:2-5",
}


def _values_of_r(text: str) -> list[float]:
    values: list[float] = []
    for first, is_range, last in (part.partition("-") for part in text.split(",")):
        try:
            values += range(int(first), min(int(last), 1000) + 1) if is_range else [parse_r(first)]
        except (ValueError, InputError):
            raise InputError(
                f"cannot read {text!r} as values of r", "write them like 2,2.5,4 or 2-8"
            ) from None
    return values


def _specs(
    workers: int, labels: Labels, chosen: Sequence[str], every_r: str | None
) -> list[DesignSpec]:
    specs = []
    for name, _, own_r in (text.partition(":") for text in chosen):
        if own_r:
            specs += [schemes.choose(workers, name, r, labels=labels) for r in _values_of_r(own_r)]
            continue
        wanted = _values_of_r(every_r) if every_r else range(1, choice.default_max_r(workers) + 1)
        wanted = [1] if schemes.valid_r(name, workers) == [1] else sorted(set(wanted))
        specs += [spec for spec in schemes.specs_at(workers, wanted, labels) if spec.scheme == name]
    if not specs:
        raise InputError(
            f"no chosen scheme works with those r on {workers} workers", "see `cdcctl plan`"
        )
    for spec in specs:
        schemes.require_buildable(spec)
    return specs


def _link(cluster: Cluster, network: Any, rate: str | int | None) -> tuple[Network, float]:
    network, rate = (
        network or os.environ.get("CDCNET_LAB_NETWORK"),
        rate or os.environ.get("CDCNET_LAB_RATE"),
    )
    if network and rate:
        return network, link.goodput_of(parse_rate(rate))
    found = probe(cluster)
    return network or found.network, link.goodput_of(parse_rate(rate)) if rate else found.goodput


def _goodput(rate: str | None) -> float | None:
    return link.goodput_of(parse_rate(rate)) if rate else None


def _is_in_lab() -> bool:
    return "CDCNET_LAB_NETWORK" in os.environ


def _tell(report: Report) -> None:
    kind = report.transport if report.coding else "no coding"
    plan = f"{report.scheme} r = {show_r(report.r)}, {kind}, {report.schedule}"
    click.echo(f"{plan}: {report.seconds.total:.2f} s", err=True)
    for note in report.notes if report.slow_workers else ():
        display.note(note)


@click.command(
    "bench",
    cls=Command,
    epilog="""\b
Examples:
  cdcctl lab --workers 16 -- cdcctl bench --paper
  cdcctl bench in.kv16 --scheme flcd:3-7 --scheme kr --transport multicast""",
)
@click.argument("inputs", nargs=-1, type=flags.PATH, metavar="[INPUT]...")
@click.option(
    "--format", "format_name", metavar="FORMAT", help="Default: by the extension, or kv16."
)
@click.option("--by", multiple=True, metavar="KEY", help="Of a table, as for sort. Repeatable.")
@click.option("--size", metavar="SIZE", help="With no input, how much to generate. Default: 240MB.")
@click.option(
    "--scheme",
    "chosen",
    multiple=True,
    metavar="NAME[:R]",
    help="Repeatable. Default: uncoded and flcd.",
)
@click.option(
    "--r", metavar="R", help="Like 2,2.5,4 or 2-8, for schemes with no R. Default: up to K/2."
)
@click.option(
    "--transport",
    type=click.Choice(transports.names()),
    default=transports.DEFAULT.name,
    help=f"Default: {transports.DEFAULT.name}.",
)
@job_flags.named("compress", "schedule")
@click.option("--paper", is_flag=True, help="The paper's setting and rows: serial and relay.")
@click.option(
    "--repeats",
    type=click.IntRange(1, 99),
    default=3,
    metavar="N",
    help="The median of this many. Default: 3.",
)
@click.option(
    "--no-baselines", is_flag=True, help="Skip the parallel uncoded and --no-coding runs."
)
@job_flags.named("network", "rate")
@flags.rates
@flags.zone_rate
@flags.hub_rate
@click.option(
    "-o",
    "--output",
    type=flags.PATH,
    default="cdcnet-bench",
    metavar="DIR",
    help="For the table, JSON and plots. Default: cdcnet-bench.",
)
@flags.any_cluster
@flags.as_json
def command(
    inputs: tuple[str, ...],
    format_name: str | None,
    by: tuple[str, ...],
    size: str | None,
    chosen: Sequence[str],
    r: str | None,
    transport: str,
    compress: str,
    schedule: str,
    paper: bool,
    repeats: int,
    no_baselines: bool,
    network: str | None,
    rate: str | None,
    rates: str | None,
    zone_rate: str | None,
    hub_rate: str | None,
    output: str,
    as_json: bool,
    **given: Any,
) -> None:
    """Time schemes and r against the link limit and baselines.

    The limit comes from --network and --rate, from the lab, or else from a probe.
    """
    folder = Path(output)
    require_replaceable(folder)
    with open_cluster(given) as cluster:
        nodes = cluster.status()
        for node in nodes:
            if node.state in UNWELL:
                raise ClusterError(f"a benchmark needs every node: {node.reason}")
        if paper:
            if (transport, schedule) != ("relay", "serial"):
                flags.note_unused("--paper always runs serial and relay", "transport", "schedule")
            transport, schedule = "relay", "serial"
            chosen = chosen or _PAPER_ROWS.get(len(nodes) - 1, "").split()
        workers = nodes[1:]
        labels = Labels.of([parse_weight(n.weight) for n in workers], [n.zone for n in workers])
        specs = _specs(len(workers), labels, chosen or ["uncoded", "flcd"], r)
        if not (rates or rate):
            rates = os.environ.get("CDCNET_LAB_RATES") or None
        each_rate = rates_of(rates)
        count_workers(len(workers), rates=each_rate)
        folder.mkdir(parents=True, exist_ok=True)
        kind, goodput = _link(cluster, network, min(each_rate) if each_rate else rate)
        setting = Setting(
            inputs=inputs,
            format=format_name,
            by=by,
            size=size,
            transport=transport,
            schedule=schedule,
            compress=compress,
            network=kind,
            goodput=goodput,
            speeds=Labels.of(each_rate).weights if each_rate or _is_in_lab() else labels.weights,
            hub_goodput=_goodput(hub_rate or os.environ.get("CDCNET_LAB_HUB_RATE")),
            zone_goodput=_goodput(zone_rate or os.environ.get("CDCNET_LAB_ZONE_RATE")),
            repeats=repeats,
            baselines=not no_baselines,
        )
        sweep = Sweep(cluster, setting, _tell)
        rows = [sweep.row(spec) for spec in specs]
    result = {"network": kind, "goodput_bytes_per_s": goodput, "rows": rows}
    (folder / RESULTS).write_text(json.dumps(msgspec.to_builtins(result), indent=2) + "\n")
    (folder / TABLE).write_text(as_text(rows) + "\n")
    if find_spec("matplotlib"):
        from cdcnet.cli.sweep.plots import draw

        draw(rows, f"{kind} {link.cap_of(goodput) / 1e6:.3g} Mbps", folder)
    else:
        display.note("no plots; install cdcnet's `plot` extra for them")
    if as_json:
        display.print_json(result)
    else:
        click.echo(as_text(rows))
