from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from cdcnet import schemes
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_PLANNED_WORKERS, MAX_WORKERS
from cdcnet.base.units import parse_rate, parse_size, show_r, show_size
from cdcnet.cli import display, flags
from cdcnet.cli.labels import count_workers, weights_of, zones_of
from cdcnet.net import transports
from cdcnet.net.hosts import read_hosts
from cdcnet.planner import choice, cost, link
from cdcnet.schemes import show_count
from cdcnet.specs.design import NO_LABELS, DesignSpec, Labels
from cdcnet.specs.settings import Network

_MOST_ROWS = 80
_WIDEST_RATIO = 15


def _describe(spec: DesignSpec, each_share: bool) -> dict[str, Any]:
    size = schemes.figures(spec)
    ratio = spec.shares or sorted(set(size.shares))
    total = sum(size.shares)
    described = {
        "scheme": spec.scheme,
        "workers": spec.workers,
        "r": spec.r,
        "load": float(size.load),
        "load_exact": str(size.load),
        "files": size.files,
        "groups": size.groups,
        "share_ratio": ":".join(map(str, ratio)) if len(set(ratio)) > 1 else "equal",
        "runnable": size.is_buildable,
        "survives": spec.copies - 1,
    }
    if each_share:
        described["shares"] = [share / total for share in size.shares]
        described["holds"] = list(map(float, size.held))
        fair = [spec.exact_r * weight / sum(spec.weights) for weight in spec.weights]
        errors = [abs(held / due - 1) for held, due in zip(size.held, fair, strict=True)]
        described["weight_error"] = float(max(errors))
    if spec.labels.zones and size.unheld:
        described["cross_zone_load"] = sum(link.zone_imports(size, spec, coding=False))
    return described


def _short(text: str) -> str:
    """Odd weights give ratios of a dozen digits."""
    return text if len(text) <= _WIDEST_RATIO else "…"


def _print_designs(designs: Sequence[dict[str, Any]], labels: Labels) -> None:
    columns: dict[str, Callable[[dict[str, Any]], str]] = {
        "scheme": lambda design: design["scheme"],
        "r": lambda design: show_r(design["r"]),
        "L": lambda design: _short(design["load_exact"]),
        "": lambda design: f"{design['load']:.4f}",
        "N": lambda design: show_count(design["files"]),
        "G": lambda design: show_count(design["groups"]),
        "shares": lambda design: _short(design["share_ratio"]),
    }
    if labels.weights:
        columns["off weights"] = lambda design: f"{design['weight_error']:.0%}"
    if labels.zones:
        columns["across zones"] = lambda design: f"{design.get('cross_zone_load', 1):.0%}"
    columns[" "] = lambda design: "" if design["runnable"] else "too large to run"
    rows = [[cell(design) for cell in columns.values()] for design in designs]
    click.echo(display.table(list(columns), rows))


def _print_workers(spec: DesignSpec, design: dict[str, Any]) -> None:
    """How closely the design meets the weights."""
    rows = [
        (worker, f"{weight * spec.r / sum(spec.weights):.1%}", f"{held:.1%}", f"{share:.1%}")
        for worker, (weight, held, share) in enumerate(
            zip(spec.weights, design["holds"], design["shares"], strict=True), 1
        )
    ]
    click.echo("\n" + display.table(["worker", "by its weight", "holds", "reduces"], rows))


def _workers_and_labels(
    workers: int | None, weights: str | None, zones: int | None, peers: str | None
) -> tuple[int, Labels]:
    if peers:
        if weights or zones:
            raise InputError("--peers has the weights and zones; leave out --weights and --zones")
        hosts = read_hosts(Path(peers))
        return count_workers(workers, peers=hosts.workers), hosts.labels_of(hosts.workers)
    each_weight = weights_of(weights)
    workers = count_workers(workers, weights=each_weight)
    each_zone = zones_of(workers, zones) if workers <= MAX_PLANNED_WORKERS else []
    return workers, schemes.labels_for(workers, each_weight or None, each_zone or None)


def _print_predictions(predictions: Sequence[cost.Prediction], best: cost.Prediction) -> None:
    shown = predictions
    if len(predictions) > _MOST_ROWS:
        shown = sorted(predictions, key=lambda p: (p.r > 1, p.seconds + p.place_seconds))[
            : _MOST_ROWS // 4
        ]
        click.echo(f"Uncoded and the fastest of {len(predictions):,} plans; --json has them all.\n")
    rows = [
        (
            *(
                p.scheme,
                show_r(p.r),
                p.transport,
                f"{p.load:.4f}",
                show_size(p.wire_bytes),
                show_size(p.storage_bytes),
            ),
            *(f"{seconds:.3g}" for seconds in (p.limit_seconds, p.seconds, p.place_seconds)),
            "" if p.runnable else "too large to run",
        )
        for p in shown
    ]
    headings = [
        "scheme",
        "r",
        "transport",
        "L",
        "wire",
        "storage",
        "limit s",
        "total s",
        "place s",
        "",
    ]
    click.echo(display.table(headings, rows))
    advice = f"--scheme {best.scheme} --r {show_r(best.r)} --transport {best.transport}"
    click.echo(f"\nRecommended: {advice}{'' if best.coding or best.r == 1 else ' --no-coding'}")


@click.command(
    "plan",
    epilog="""\b
Examples:
  cdcctl plan --workers 16
  cdcctl plan --weights 2:1:1:2:1:1 --scheme flcd --r 2.5
  cdcctl plan --workers 16 --size 1.2GB --network shared --rate 100mbit""",
)
@click.option("--workers", type=int, metavar="K")
@flags.weights
@flags.zones
@click.option("--peers", type=flags.PATH, metavar="FILE", help="Take all those from a hosts list.")
@flags.design
@click.option("--size", metavar="SIZE", help="With --network and --rate: predict, and recommend.")
@flags.link
@click.option(
    "--upload", is_flag=True, help="The input is not on the workers yet, so count its placement."
)
@click.option("--no-multicast", is_flag=True, help="The network does not carry multicast.")
@flags.hub_rate
@flags.max_r
@click.option(
    "--map-rate",
    default="2.5GB",
    metavar="SIZE",
    help="What one worker maps in a second. Default: 2.5GB.",
)
@flags.as_json
def command(
    workers: int | None,
    weights: str | None,
    zones: int | None,
    zone_rate: str | None,
    peers: str | None,
    scheme: str | None,
    r: float | None,
    shares: tuple[int, ...] | None,
    size: str | None,
    network: Network | None,
    rate: str | None,
    upload: bool,
    no_multicast: bool,
    hub_rate: str | None,
    max_r: int | None,
    map_rate: str,
    as_json: bool,
) -> None:
    """Show each design's load, files, groups and shares, or predict its time."""
    scheme = None if scheme == "auto" else scheme
    workers, labels = _workers_and_labels(workers, weights, zones, peers)
    if zone_rate and not labels.zones:
        raise InputError("--zone-rate needs two zones or more, from --zones or --peers")
    single = shares is not None or isinstance(r, float) or (scheme is not None and r is not None)
    first = schemes.choose(workers, scheme or (None if single else "lmya"), r, shares, labels)
    if single:
        specs, result = [first], _describe(first, each_share=True)
    else:
        every = schemes.every_spec(workers, workers, labels)
        specs = [spec for spec in every if scheme in (None, spec.scheme) and r in (None, spec.r)]
        result = {"workers": workers}
    if not (size or network or rate):
        designs = [_describe(spec, each_share=workers <= MAX_WORKERS) for spec in specs]
        if as_json:
            return display.print_json(result if single else result | {"designs": designs})
        _print_designs(designs, labels)
        return _print_workers(first, result) if single and labels != NO_LABELS else None
    if not (size and network and rate):
        raise InputError("a prediction needs --size, --network and --rate together")
    goodput = link.goodput_of(parse_rate(rate))
    on = cost.Conditions(
        parse_size(size),
        network,
        goodput,
        upload,
        max(parse_size(map_rate), 1),
        hub_goodput=link.goodput_of(parse_rate(hub_rate)) if hub_rate else None,
        zone_goodput=link.goodput_of(parse_rate(zone_rate)) if zone_rate else None,
    )
    usable = [one for one in transports.every() if not (no_multicast and one.needs_ip_multicast)]
    usable = [one for one in usable if hub_rate or not one.through_master]
    specs = list(filter(schemes.follows_zones, specs)) or specs
    predictions = list(choice.predict_all(specs, usable, on))
    allowed = [p for p in predictions if p.r <= (max_r or choice.default_max_r(workers))]
    best = choice.best(allowed or predictions)
    if as_json:
        return display.print_json(result | {"predictions": predictions, "recommended": best})
    _print_predictions(allowed or predictions, best)
