"""Find a scheme by name, settle its parameters and build its design."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from decimal import Decimal
from functools import cache, lru_cache
from math import gcd

from cdcnet.base import limits
from cdcnet.base.errors import InputError
from cdcnet.schemes.flcd import Flcd
from cdcnet.schemes.kr import Kr
from cdcnet.schemes.lmya import Lmya
from cdcnet.schemes.model import Design
from cdcnet.schemes.scheme import Figures, Scheme
from cdcnet.schemes.uncoded import Uncoded
from cdcnet.specs.design import DesignSpec

_BUILT_IN: dict[str, Scheme] = {"uncoded": Uncoded(), "flcd": Flcd(), "kr": Kr(), "lmya": Lmya()}
_PREFERRED_R = 3


@cache
def all_schemes() -> dict[str, Scheme]:
    # Imported here because reading entry points would slow every worker's start.
    from importlib.metadata import entry_points

    from cdcnet.schemes.plugin import Plugin

    entries = entry_points(group="cdcnet.schemes")
    return _BUILT_IN | {e.name: Plugin(e) for e in entries if e.name not in _BUILT_IN}


def _find(name: str) -> Scheme:
    scheme = _BUILT_IN.get(name) or all_schemes().get(name)
    if scheme is None:
        raise InputError(f"there is no scheme {name!r}; choose from {', '.join(all_schemes())}")
    return scheme


def valid_r(name: str, workers: int) -> list[int]:
    scheme = _find(name)
    return [r for r in range(1, workers + 1) if scheme.accepts(workers, r)]


def every_spec(workers: int, max_r: int) -> Iterator[DesignSpec]:
    for name, scheme in all_schemes().items():
        for r in range(1, min(workers, max_r) + 1):
            if scheme.accepts(workers, r):
                yield DesignSpec(name, workers, r)


def figures(spec: DesignSpec) -> Figures:
    return _find(spec.scheme).figures(spec)


def show_count(count: int) -> str:
    return f"{count:,}" if count < 10**12 else f"{Decimal(count):.1e}"


def is_buildable(size: Figures) -> bool:
    return (
        len(size.shares) <= limits.MAX_WORKERS
        and size.files * len(size.shares) <= limits.MAX_DESIGN_CELLS
        and size.groups * size.group_size * (size.group_size - 1) <= limits.MAX_SEGMENTS
    )


def require_buildable(spec: DesignSpec) -> None:
    size = figures(spec)
    if not is_buildable(size):
        raise InputError(
            f"{spec.scheme} at K = {spec.workers}, r = {spec.r} has {show_count(size.files)} files "
            f"and {show_count(size.groups)} groups, too large to build (the limits are "
            f"{limits.MAX_WORKERS} workers, {limits.MAX_DESIGN_CELLS:,} files times workers, and "
            f"{limits.MAX_SEGMENTS:,} segments); `cdcctl plan` shows which designs fit"
        )


def choose(
    workers: int, name: str | None = None, r: int | None = None, shares: Sequence[int] | None = None
) -> DesignSpec:
    """Fill in what the user left out, and refuse what is not valid."""
    if not 1 <= workers <= limits.MAX_PLANNED_WORKERS:
        raise InputError(f"the number of workers is from 1 to {limits.MAX_PLANNED_WORKERS:,}")
    name = name or ("uncoded" if r == 1 or (r is None and workers < 3) else "flcd")
    scheme = _find(name)
    if r is None:
        near = sorted(valid_r(name, workers), key=lambda r: (abs(r - _PREFERRED_R), r))
        fitting = (r for r in near[:3] if is_buildable(figures(DesignSpec(name, workers, r))))
        r = next(fitting, near[0] if near else 2)
    if not scheme.accepts(workers, r):
        raise InputError(
            f"{name} does not work with r = {r} on {workers} workers: it needs {scheme.rule}; "
            + _show_valid(valid_r(name, workers))
        )
    if shares is None:
        return DesignSpec(name, workers, r)
    if not scheme.accepts_shares(workers, r):
        raise InputError(
            "--shares is for flcd or uncoded on 3 workers; elsewhere the design sets them"
        )
    if len(shares) != workers or not all(1 <= share <= limits.MAX_SHARE for share in shares):
        raise InputError(
            f"--shares takes {workers} numbers from 1 to {limits.MAX_SHARE}, like 1:2:2"
        )
    return DesignSpec(name, workers, r, tuple(share // gcd(*shares) for share in shares))


def _show_valid(values: list[int]) -> str:
    if not values:
        return "no r is valid here, so choose another scheme, such as uncoded"
    if len(values) > 16 and values[-1] - values[0] == len(values) - 1:
        return f"valid values of r: {values[0]} to {values[-1]}"
    return f"valid values of r: {', '.join(map(str, values))}"


def refit(spec: DesignSpec, workers: int) -> DesignSpec:
    """The nearest design for another number of workers, keeping r where any scheme allows it."""
    if workers == spec.workers:
        return spec
    for r in range(min(spec.r, workers), 1, -1):
        for name in (spec.scheme, "flcd", "lmya"):
            fitted = DesignSpec(name, workers, r)
            if _find(name).accepts(workers, r) and is_buildable(figures(fitted)):
                return fitted
    return DesignSpec("uncoded", workers, 1)


@lru_cache(maxsize=1)
def build(spec: DesignSpec) -> Design:
    spec = choose(spec.workers, spec.scheme, spec.r, spec.shares)
    require_buildable(spec)
    return _find(spec.scheme).build(spec)


def design(
    scheme: str, workers: int, r: int | None = None, *, shares: Sequence[int] | None = None
) -> Design:
    """The design of a built-in or installed scheme. Raises InputError for an invalid (K, r)."""
    return deepcopy(build(choose(workers, scheme, r, shares)))
