from collections.abc import Sequence
from typing import Any

import click

from cdcnet import schemes
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_WORKERS
from cdcnet.base.units import parse_rate, parse_size, show_size
from cdcnet.cli import display, flags
from cdcnet.net import transports
from cdcnet.planner import choice, cost, link
from cdcnet.schemes import show_count
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.settings import Network

_MOST_ROWS = 80


def _describe(spec: DesignSpec, each_share: bool) -> dict[str, Any]:
    size = schemes.figures(spec)
    ratio = spec.shares or sorted(set(size.shares))
    total = sum(size.shares)
    return {
        "scheme": spec.scheme,
        "workers": spec.workers,
        "r": spec.r,
        "load": float(size.load),
        "load_exact": str(size.load),
        "files": size.files,
        "groups": size.groups,
        "share_ratio": ":".join(map(str, ratio)) if len(set(ratio)) > 1 else "equal",
        "runnable": schemes.is_buildable(size),
    } | ({"shares": [share / total for share in size.shares]} if each_share else {})


def _print_designs(designs: Sequence[dict[str, Any]]) -> None:
    rows = [
        (
            *(design[name] for name in ("scheme", "r", "load_exact")),
            f"{design['load']:.4f}",
            show_count(design["files"]),
            show_count(design["groups"]),
            design["share_ratio"],
            "" if design["runnable"] else "too large to run",
        )
        for design in designs
    ]
    click.echo(display.table(["scheme", "r", "L", "", "N", "G", "shares", ""], rows))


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
                p.r,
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
    click.echo(f"\nRecommended: --scheme {best.scheme} --r {best.r} --transport {best.transport}")


@click.command(
    "plan",
    epilog="""\b
Examples:
  cdcctl plan --workers 16
  cdcctl plan --workers 16 --size 1.2GB --network shared --rate 100mbit""",
)
@click.option("--workers", type=int, required=True, metavar="K")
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
    workers: int,
    scheme: str | None,
    r: int | None,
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
    single = shares is not None or (scheme is not None and r is not None)
    first = schemes.choose(workers, scheme or (None if single else "lmya"), r, shares)
    if single:
        specs, result = [first], _describe(first, each_share=True)
    else:
        every = schemes.every_spec(workers, workers)
        specs = [spec for spec in every if scheme in (None, spec.scheme) and r in (None, spec.r)]
        result = {"workers": workers}
    if not (size or network or rate):
        designs = [_describe(spec, each_share=workers <= MAX_WORKERS) for spec in specs]
        if as_json:
            return display.print_json(result if single else result | {"designs": designs})
        return _print_designs(designs)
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
    )
    usable = [one for one in transports.every() if not (no_multicast and one.needs_ip_multicast)]
    usable = [one for one in usable if hub_rate or not one.through_master]
    predictions = list(choice.predict_all(specs, usable, on))
    allowed = [p for p in predictions if p.r <= (max_r or choice.default_max_r(workers))]
    best = choice.best(allowed or predictions)
    if as_json:
        return display.print_json(result | {"predictions": predictions, "recommended": best})
    _print_predictions(allowed or predictions, best)
