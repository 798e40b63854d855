"""The flags that describe unequal workers: --rates, --weights and --zones."""

from collections.abc import Sized
from fractions import Fraction

from cdcnet.base.errors import InputError
from cdcnet.base.units import parse_rate, parse_weight


def rates_of(text: str | None) -> list[int]:
    return [] if text is None else list(map(parse_rate, text.split(",")))


def weights_of(text: str | None) -> list[Fraction]:
    return [] if text is None else list(map(parse_weight, text.split(":")))


def zones_of(workers: int, zones: int | None) -> list[int]:
    """Runs of near-equal length."""
    if zones and zones > workers:
        raise InputError(f"--zones is at most {workers}, as each zone needs a worker")
    return [worker * zones // workers for worker in range(workers)] if zones else []


def count_workers(workers: int | None, default: int | None = None, **lists: Sized) -> int:
    """From --workers and from the flags that have a value for each, which must agree."""
    counts = {flag: len(values) for flag, values in lists.items() if len(values)}
    if workers is not None:
        counts["workers"] = workers
    if len(set(counts.values())) > 1:
        told = " and ".join(f"--{flag} has {count}" for flag, count in counts.items())
        raise InputError(told, "they must agree on the number of workers")
    count = next(iter(counts.values()), default)
    if count is None:
        raise InputError("say how many workers there are, with --workers, --weights or --peers")
    return count
