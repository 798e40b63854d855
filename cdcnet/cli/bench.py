import json
import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import msgspec

from cdcnet import schemes
from cdcnet.base.errors import ClusterError, InputError
from cdcnet.base.units import parse_rate, show_size
from cdcnet.cli import display, flags
from cdcnet.cli.clusters import open_cluster
from cdcnet.client.cluster import Cluster, probe
from cdcnet.net import transports
from cdcnet.planner import choice, link
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.report import UNWELL, Report
from cdcnet.specs.settings import Network
from cdcnet.sweep.measure import Row, Setting, Sweep

_PAPER_ROWS = {
    16: "uncoded lmya:1-3 kr:2,4,8 flcd:2-8",
    22: "uncoded lmya:1-2 kr:2 flcd:2-6",
    25: "uncoded lmya:1-2 kr:5 flcd:2-5",
}


def _values_of_r(text: str) -> list[int]:
    try:
        bounds = [[int(bound) for bound in part.split("-", 1)] for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"cannot read {text!r} as values of r; write them like 2,4 or 2-8"
        ) from None
    return [r for pair in bounds for r in range(pair[0], min(pair[-1], 1000) + 1)]


def _specs(workers: int, chosen: Sequence[str], every_r: str | None) -> list[DesignSpec]:
    specs = []
    for name, _, own_r in (text.partition(":") for text in chosen):
        valid = schemes.valid_r(name, workers)
        if own_r:
            specs += [schemes.choose(workers, name, r) for r in _values_of_r(own_r)]
            continue
        wanted = _values_of_r(every_r) if every_r else range(1, choice.default_max_r(workers) + 1)
        specs += [DesignSpec(name, workers, r) for r in valid if r in wanted or valid == [1]]
    if not specs:
        raise InputError(
            f"no chosen scheme works with those r on {workers} workers; see `cdcctl plan`"
        )
    for spec in specs:
        schemes.require_buildable(spec)
    return specs


def _link(cluster: Cluster, network: Any, rate: str | None) -> tuple[Network, float]:
    network, rate = (
        network or os.environ.get("CDCNET_LAB_NETWORK"),
        rate or os.environ.get("CDCNET_LAB_RATE"),
    )
    if network and rate:
        return network, link.goodput_of(parse_rate(rate))
    found = probe(cluster)
    return network or found.network, link.goodput_of(parse_rate(rate)) if rate else found.goodput


def _table(rows: Sequence[Row]) -> str:
    headings = ["scheme", "r", "L", "counted", "wire", "kernel", "limit s", "shuffle s", "total s"]
    return display.table(
        [*headings, "vs uncoded", "vs no-coding", "replication", "compression", "coding"],
        [
            (
                *(row.scheme, row.r, f"{row.load_theory:.4f}", f"{row.load_measured:.4f}"),
                *(show_size(row.wire_bytes), show_size(row.interface_bytes)),
                *(f"{s:.2f}" for s in (row.limit_seconds, row.seconds.shuffle, row.seconds.total)),
                *(
                    f"{gain:.2f}x" if gain else "-"
                    for gain in (row.gain_over_uncoded, row.gain_over_no_coding)
                ),
                *(f"{x:.2f}x" for x in (row.replication_gain, row.compression, row.coding_gain)),
            )
            for row in rows
        ],
    )


def _tell(report: Report) -> None:
    kind = report.transport if report.coding else "no coding"
    click.echo(
        f"{report.scheme} r = {report.r}, {kind}, {report.schedule}: {report.seconds.total:.2f} s",
        err=True,
    )


@click.command(
    "bench",
    epilog="""\b
Examples:
  cdcctl lab --workers 16 -- cdcctl bench --paper
  cdcctl bench input.kv16 --scheme flcd:3-7 --scheme kr --transport multicast""",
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
    "--r", metavar="R", help="Like 2,4 or 2-8, for schemes with no R. Default: up to K/2."
)
@click.option(
    "--transport",
    type=click.Choice(transports.names()),
    default=transports.DEFAULT.name,
    help=f"Default: {transports.DEFAULT.name}.",
)
@flags.compress
@flags.schedule
@click.option("--paper", is_flag=True, help="The paper's setting and rows: serial and relay.")
@click.option(
    "--repeats", type=click.IntRange(1, 99), default=3, help="The median of this many. Default: 3."
)
@click.option(
    "--no-baselines", is_flag=True, help="Skip the parallel uncoded and --no-coding runs."
)
@flags.link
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
    hub_rate: str | None,
    output: str,
    as_json: bool,
    **given: Any,
) -> None:
    """Sweep schemes and r, against the link limit and two baselines.

    The limit comes from --network and --rate, from the lab, or else from a probe.
    """
    folder = Path(output)
    with open_cluster(given) as cluster:
        nodes = cluster.status()
        for node in nodes:
            if node.state in UNWELL:
                raise ClusterError(f"a benchmark needs every node: {node.reason}")
        if paper:
            transport, schedule = "relay", "serial"
            chosen = chosen or _PAPER_ROWS.get(len(nodes) - 1, "").split()
        specs = _specs(len(nodes) - 1, chosen or ["uncoded", "flcd"], r)
        folder.mkdir(parents=True, exist_ok=True)
        kind, goodput = _link(cluster, network, rate)
        hub_rate = hub_rate or os.environ.get("CDCNET_LAB_HUB_RATE")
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
            hub_goodput=link.goodput_of(parse_rate(hub_rate)) if hub_rate else None,
            repeats=repeats,
            baselines=not no_baselines,
        )
        sweep = Sweep(cluster, setting, _tell)
        rows = [sweep.row(spec) for spec in specs]
    result = {"network": kind, "goodput_bytes_per_s": goodput, "rows": rows}
    (folder / "results.json").write_text(json.dumps(msgspec.to_builtins(result), indent=2) + "\n")
    (folder / "table.txt").write_text(_table(rows) + "\n")
    if find_spec("matplotlib"):
        from cdcnet.sweep.plots import draw

        draw(rows, f"{kind} {link.cap_of(goodput) / 1e6:.3g} Mbps", folder)
    else:
        click.echo("note: no plots; install cdcnet's `plot` extra for them", err=True)
    if as_json:
        display.print_json(result)
    else:
        click.echo(_table(rows))
