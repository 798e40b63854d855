"""Find a scheme by name, settle its parameters and build its design."""

from collections.abc import Hashable, Iterator, Sequence
from copy import deepcopy
from decimal import Decimal
from fractions import Fraction
from functools import cache, lru_cache
from operator import index

from cdcnet.base import limits
from cdcnet.base.errors import InputError
from cdcnet.base.units import parse_r, parse_weight, show_r
from cdcnet.coding.schemes.flcd import Flcd
from cdcnet.coding.schemes.kr import Kr
from cdcnet.coding.schemes.lmya import Lmya
from cdcnet.coding.schemes.model import Design
from cdcnet.coding.schemes.scheme import Figures, Scheme
from cdcnet.coding.schemes.uncoded import Uncoded
from cdcnet.model.design import NO_LABELS, DesignSpec, Labels, whole_ratio

_BUILT_IN: dict[str, Scheme] = {"uncoded": Uncoded(), "flcd": Flcd(), "kr": Kr(), "lmya": Lmya()}
_PREFERRED_R = 3


@cache
def all_schemes() -> dict[str, Scheme]:
    # Imported here because reading entry points would slow every worker's start.
    from importlib.metadata import entry_points

    from cdcnet.coding.schemes.plugin import Plugin

    entries = entry_points(group="cdcnet.schemes")
    return _BUILT_IN | {e.name: Plugin(e) for e in entries if e.name not in _BUILT_IN}


def _find(name: str) -> Scheme:
    scheme = _BUILT_IN.get(name) or all_schemes().get(name)
    if scheme is None:
        raise InputError(f"there is no scheme {name!r}", f"choose from {', '.join(all_schemes())}")
    return scheme


def valid_r(name: str, workers: int) -> list[int]:
    scheme = _find(name)
    return [r for r in range(1, workers + 1) if scheme.accepts(workers, r)]


def every_spec(workers: int, max_r: int, labels: Labels = NO_LABELS) -> Iterator[DesignSpec]:
    """Yields every design that has a whole r."""
    return specs_at(workers, range(1, min(workers, max_r) + 1), labels)


def specs_at(workers: int, values_of_r: Sequence[float], labels: Labels) -> Iterator[DesignSpec]:
    for name, scheme in all_schemes().items():
        for r in values_of_r:
            if scheme.accepts(workers, r):
                yield DesignSpec(name, workers, r, labels=labels)


def candidates(
    workers: int, r: float | None, max_r: int, shares: Sequence[int] | None, labels: Labels
) -> list[DesignSpec]:
    """What `auto` may choose from, with the r and the shares that the user gave."""
    specs = list(
        every_spec(workers, max_r, labels) if r is None else specs_at(workers, [r], labels)
    )
    if shares is not None:
        able = [spec for spec in specs if _find(spec.scheme).accepts_shares(workers)]
        specs = [choose(workers, spec.scheme, spec.r, shares, labels) for spec in able]
    if not specs:
        raise InputError(
            f"no scheme works with r = {show_r(r or max_r)}{' and --shares' if shares else ''} on "
            f"{workers} workers",
            f"give a whole r from 1 to {workers}, or leave it to auto",
        )
    return list(filter(follows_zones, specs)) or specs


def follows_zones(spec: DesignSpec) -> bool:
    return not spec.labels.zones or _find(spec.scheme).follows_zones


def figures(spec: DesignSpec) -> Figures:
    return _find(spec.scheme).figures(spec)


def show_count(count: int, most_digits: int = 12) -> str:
    return f"{count:,}" if count < 10**most_digits else f"{Decimal(count):.1e}"


def require_buildable(spec: DesignSpec) -> None:
    size = figures(spec)
    if not size.is_buildable:
        raise InputError(
            f"{spec.scheme} at K = {spec.workers}, r = {show_r(spec.r)} has "
            f"{show_count(size.files)} files and {show_count(size.groups)} groups, too large to "
            f"build (the limits are {limits.MAX_WORKERS} workers, {limits.MAX_DESIGN_CELLS:,} "
            f"files times workers, and {limits.MAX_SEGMENTS:,} segments)",
            "`cdcctl plan` shows which designs fit",
        )


def choose(
    workers: int,
    name: str | None = None,
    r: float | None = None,
    shares: Sequence[int] | None = None,
    labels: Labels = NO_LABELS,
) -> DesignSpec:
    """Fill in what the user left out, and refuse what is not valid."""
    if not 1 <= workers <= limits.MAX_PLANNED_WORKERS:
        raise InputError(f"the number of workers is from 1 to {limits.MAX_PLANNED_WORKERS:,}")
    name = name or ("uncoded" if r == 1 or (r is None and workers < 3) else "flcd")
    scheme = _find(name)
    if r is None:
        near = sorted(valid_r(name, workers), key=lambda r: (abs(r - _PREFERRED_R), r))
        specs = (DesignSpec(name, workers, r, labels=labels) for r in near[:3])
        r = next((spec.r for spec in specs if figures(spec).is_buildable), near[0] if near else 2)
    if not scheme.accepts(workers, r):
        raise InputError(
            f"{name} does not work with r = {show_r(r)} on {workers} workers: it needs "
            f"{scheme.rule}",
            _show_valid(valid_r(name, workers))
            + ("" if isinstance(r, int) or name == "flcd" else "; only flcd takes a fractional r"),
        )
    if shares is None:
        return DesignSpec(name, workers, r, labels=labels)
    if not scheme.accepts_shares(workers):
        raise InputError(
            "--shares is for lmya, and for flcd or uncoded on 3 workers",
            "elsewhere the design sets them, from any weights in the hosts list",
        )
    if len(shares) != workers or not all(1 <= share <= limits.MAX_SHARE for share in shares):
        raise InputError(
            f"--shares takes {workers} numbers from 1 to {limits.MAX_SHARE}, like 1:2:2"
        )
    return DesignSpec(name, workers, r, whole_ratio([int(share) for share in shares]), labels)


def labels_for(
    workers: int, weights: Sequence[object] | None, zones: Sequence[Hashable] | None
) -> Labels:
    """Checks the weights and zones that a user gave, and makes labels of them."""
    for kind, given in (("weights", weights), ("zones", zones)):
        if given is not None and not len(given) == workers <= limits.MAX_WORKERS:
            raise InputError(
                f"there are {len(given)} {kind} for {workers} workers",
                f"give one for each, and up to {limits.MAX_WORKERS}",
            )
    return Labels.of(
        () if weights is None else list(map(parse_weight, weights)), () if zones is None else zones
    )


def _show_valid(values: list[int]) -> str:
    if not values:
        return "no r is valid here, so choose another scheme, such as uncoded"
    if len(values) > 16 and values[-1] - values[0] == len(values) - 1:
        return f"valid values of r: {values[0]} to {values[-1]}"
    return f"valid values of r: {', '.join(map(str, values))}"


def refit(spec: DesignSpec, workers: int, labels: Labels = NO_LABELS) -> DesignSpec:
    """The nearest design for other workers, keeping r where any scheme allows it."""
    if (workers, labels) == (spec.workers, spec.labels):
        return spec
    shares = spec.shares if workers == spec.workers else None
    for r in (spec.r, *range(min(spec.copies, workers), 0, -1)):
        for name in (spec.scheme, "flcd", "lmya") if r > 1 or shares else ("uncoded",):
            scheme = _find(name)
            if scheme.accepts(workers, r) and (not shares or scheme.accepts_shares(workers)):
                fitted = DesignSpec(name, workers, r, shares, labels)
                if figures(fitted).is_buildable:
                    return fitted
    return DesignSpec("uncoded", workers, 1, labels=labels)


@lru_cache(maxsize=1)
def build(spec: DesignSpec) -> Design:
    spec = choose(spec.workers, spec.scheme, spec.r, spec.shares, spec.labels)
    require_buildable(spec)
    return _find(spec.scheme).build(spec)


def design(
    scheme: str,
    workers: int,
    r: float | Fraction | None = None,
    *,
    shares: Sequence[int] | None = None,
    weights: Sequence[float | Fraction] | None = None,
    zones: Sequence[Hashable] | None = None,
) -> Design:
    """The design of a built-in or installed scheme. Raises InputError for an invalid (K, r)."""
    try:
        workers, shares = index(workers), None if shares is None else list(map(index, shares))
    except TypeError:
        raise InputError("workers is a whole number, and shares is a list of those") from None
    labels = labels_for(workers, weights, zones)
    return deepcopy(
        build(choose(workers, scheme, None if r is None else parse_r(r), shares, labels))
    )
