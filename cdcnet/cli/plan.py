from pathlib import Path

import click

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_PLANNED_WORKERS, MAX_WORKERS
from cdcnet.base.units import parse_rate, parse_size
from cdcnet.cli import display, flags, job_flags
from cdcnet.cli.help import Command
from cdcnet.cli.labels import count_workers, weights_of, zones_of
from cdcnet.cli.plan_tables import (
    describe,
    print_designs,
    print_predictions,
    print_way_in_and_out,
    print_workers,
)
from cdcnet.client.keywords import DesignArguments
from cdcnet.coding import schemes
from cdcnet.coding.planner import choice, cost, link
from cdcnet.coding.planner.conditions import Conditions
from cdcnet.model.design import NO_LABELS, Labels
from cdcnet.model.options import DEFAULT_COPIES, Network
from cdcnet.net import transports
from cdcnet.net.hosts import read_hosts

_FOR_PREDICTIONS = (
    "upload", "jobs", "from_workers", "download", "copies", "no_multicast", "multicast_rate",
    "hub_rate", "zone_rate", "max_r", "map_rate",
)  # fmt: skip


def _goodput(rate: str | None) -> float | None:
    return link.goodput_of(parse_rate(rate)) if rate else None


def _workers_and_labels(
    workers: int | None, weights: str | None, zones: int | None, peers: str | None
) -> tuple[int, Labels]:
    if peers:
        if weights or zones:
            raise InputError("--peers has the weights and zones", "leave out --weights and --zones")
        hosts = read_hosts(Path(peers))
        return count_workers(workers, peers=hosts.workers), hosts.labels_of(hosts.workers)
    each_weight = weights_of(weights)
    workers = count_workers(workers, weights=each_weight)
    each_zone = zones_of(workers, zones) if workers <= MAX_PLANNED_WORKERS else []
    return workers, schemes.labels_for(workers, each_weight or None, each_zone or None)


@click.command(
    "plan",
    cls=Command,
    epilog="""\b
Examples:
  cdcctl plan --workers 16
  cdcctl plan --weights 2:1:1:2:1:1 --scheme flcd --r 2.5
  cdcctl plan --workers 16 --size 1.2GB --network shared --rate 100mbit
  cdcctl plan --workers 16 --size 1GB --network shared --rate 10mbit --jobs 9""",
)
@click.option("--workers", type=int, metavar="K")
@flags.weights
@flags.zones
@click.option("--peers", type=flags.PATH, metavar="FILE", help="Take all those from a hosts list.")
@job_flags.of(DesignArguments)
@click.option("--size", metavar="SIZE", help="With --network and --rate: predict, and recommend.")
@job_flags.named("network", "rate")
@click.option(
    "--upload",
    is_flag=True,
    help="Count the way of the input from a client, and of the result back.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 1_000_000),
    metavar="N",
    help="Count one put, and N jobs on it whose results stay on the workers.",
)
@click.option("--from-workers", is_flag=True, help="The input starts on the workers' own disks.")
@click.option("--download", is_flag=True, help="Each result goes to a client.")
@click.option(
    "--copies",
    type=job_flags.type_of("copies"),
    metavar="N",
    help=f"With --jobs: of each result. Default: {DEFAULT_COPIES}.",
)
@flags.multicast_cap
@click.option("--no-multicast", is_flag=True, help="The network does not carry multicast.")
@flags.hub_rate
@job_flags.named("max_r")
@click.option(
    "--map-rate",
    default="1.3GB",
    metavar="SIZE",
    help="What one worker maps in a second. Default: 1.3GB.",
)
@click.option("--all", "shows_all", is_flag=True, help="List every plan, not just the best few.")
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
    jobs: int | None,
    from_workers: bool,
    download: bool,
    copies: int | None,
    multicast_rate: str | None,
    no_multicast: bool,
    hub_rate: str | None,
    max_r: int | None,
    map_rate: str,
    shows_all: bool,
    as_json: bool,
) -> None:
    """Show the designs and their loads, or predict the best plan."""
    scheme = None if scheme == "auto" else scheme
    workers, labels = _workers_and_labels(workers, weights, zones, peers)
    if zone_rate and not labels.zones:
        raise InputError("--zone-rate needs two zones or more, from --zones or --peers")
    single = shares is not None or isinstance(r, float) or (scheme is not None and r is not None)
    first = schemes.choose(workers, scheme or (None if single else "lmya"), r, shares, labels)
    if single:
        specs, result = [first], describe(first, each_share=True)
    else:
        every = schemes.every_spec(workers, workers, labels)
        specs = [spec for spec in every if scheme in (None, spec.scheme) and r in (None, spec.r)]
        result = {"workers": workers}
    if not (size or network or rate):
        flags.note_unused("it needs --size, --network and --rate", *_FOR_PREDICTIONS)
        designs = [describe(spec, each_share=workers <= MAX_WORKERS) for spec in specs]
        if as_json:
            return display.print_json(result if single else result | {"designs": designs})
        print_designs(designs, labels)
        return print_workers(first, result) if single and labels != NO_LABELS else None
    if not (size and network and rate):
        raise InputError("a prediction needs --size, --network and --rate together")
    goodput = link.goodput_of(parse_rate(rate))
    on = Conditions(
        parse_size(size),
        network,
        goodput,
        "workers" if from_workers else "client" if upload or jobs else None,
        max(parse_size(map_rate), 1),
        hub_goodput=_goodput(hub_rate),
        zone_goodput=_goodput(zone_rate),
        multicast_goodput=_goodput(multicast_rate),
        jobs=jobs or 1,
        copies=min(copies or (DEFAULT_COPIES if jobs else 1), workers),
        download=download or (upload and not jobs),
    )
    usable = [one for one in transports.every() if not (no_multicast and one.needs_ip_multicast)]
    usable = [one for one in usable if hub_rate or not one.through_master]
    specs = list(filter(schemes.follows_zones, specs)) or specs
    predictions = list(choice.predict_all(specs, usable, on))
    allowed = [p for p in predictions if p.r <= (max_r or choice.default_max_r(workers))]
    best = choice.best(allowed or predictions)
    pays_from = choice.jobs_until_coding_pays(allowed or predictions)
    if as_json:
        result |= {"jobs": on.jobs, "coding_pays_from_jobs": pays_from}
        return display.print_json(result | {"predictions": predictions, "recommended": best})
    uncoded = schemes.choose(workers, "uncoded", labels=labels)
    baseline = cost.predict(uncoded, schemes.figures(uncoded), transports.DEFAULT, on)
    print_predictions(allowed or predictions, best, baseline, shows_all)
    if on.origin:
        print_way_in_and_out(best, on, pays_from)
