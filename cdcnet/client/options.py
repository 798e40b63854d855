"""The keyword arguments of the API. They are cdcctl's flags, with underscores."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from fractions import Fraction
from typing import Any, TypedDict, get_args

import numpy as np

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_PARTS, MAX_THREADS
from cdcnet.base.units import parse_r, parse_rate
from cdcnet.formats.base import ReadOptions
from cdcnet.net import transports
from cdcnet.specs.report import Report
from cdcnet.specs.settings import NETWORKS, Compress, Schedule, Settings


class FormatArguments(TypedDict, total=False):
    format: str | None
    encoding: str | None
    delimiter: str | None
    header_row: int | None
    no_header: bool
    quote: str | None
    escape: str | None
    comment: str | None


class DesignArguments(TypedDict, total=False):
    scheme: str | None
    r: float | Fraction | None
    shares: Sequence[int] | None


class PutArguments(FormatArguments, DesignArguments, total=False):
    pass


class JobArguments(PutArguments, total=False):
    coding: bool
    compress: str
    transport: str | None
    schedule: str
    network: str | None
    rate: str | int | None
    max_r: int | None
    multicast_rate: str | int | None
    multicast_ttl: int
    copies: int | None
    threads: int | None


class ShuffleArguments(JobArguments, total=False):
    seed: int | None
    parts: int | None


class SortArguments(ShuffleArguments, total=False):
    by: str | int | Sequence[str | int]
    reverse: bool
    null: str | Sequence[str]
    decimal: str | None
    date_order: str | None
    unique: bool
    size: str | int | None


_WHOLE_NUMBERS = {
    "max_r": range(1 << 31),
    "copies": range(1 << 31),
    "header_row": range(1 << 31),
    "multicast_ttl": range(1, 256),
    "threads": range(1, MAX_THREADS + 1),
    "parts": range(1, MAX_PARTS + 1),
    "seed": range(1 << 60),
}
_TEXTS = ("format", "encoding", "delimiter", "quote", "escape", "comment", "scheme", "transport")
_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "compress": get_args(Compress),
    "schedule": get_args(Schedule),
    "network": NETWORKS,
} | dict.fromkeys(("reverse", "unique", "no_header", "coding"), (True, False))


def plain(value: Any) -> Any:
    """Python's own for numpy's numbers, strings and arrays."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple) else value


def checked(given: Mapping[str, object], known: type, method: str) -> dict[str, Any]:
    """Refuses what is unknown or of the wrong kind, in the API's words."""
    for name in given.keys() - known.__annotations__.keys():
        raise TypeError(f"{method}() got an unexpected keyword argument {name!r}")
    arguments = {name: plain(value) for name, value in given.items() if value is not None}
    for name, value in arguments.items():
        wanted = ""
        if name in _WHOLE_NUMBERS and not (
            isinstance(value, int) and value in _WHOLE_NUMBERS[name]
        ):
            wanted = (
                f"a whole number from {_WHOLE_NUMBERS[name][0]} to {_WHOLE_NUMBERS[name][-1]:,}"
            )
        elif name in _TEXTS and not isinstance(value, str):
            wanted = "a string"
        elif name in _CHOICES and value not in _CHOICES[name]:
            wanted = f"one of {', '.join(map(repr, _CHOICES[name]))}"
        elif name == "shares" and not _are_shares(value):
            wanted = "a list of small whole numbers, like [1, 2, 2]"
        elif name in ("by", "null") and not all(map(_is_word, _listed(value))):
            wanted = "a string, a number, or a list of those"
        if wanted:
            raise InputError(f"{name} must be {wanted}, not {value!r:.60}")
    return arguments


def _is_word(value: object) -> bool:
    return isinstance(value, str | int | float)


def _are_shares(value: object) -> bool:
    return all(isinstance(share, int) and 0 <= share < 1 << 31 for share in _listed(value))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Collection) and not _is_word(value) else [value]


def format_options(given: Mapping[str, Any]) -> ReadOptions:
    chosen = {field.name: given[field.name] for field in fields(ReadOptions) if field.name in given}
    for name in ("by", "null"):
        chosen[name] = tuple(map(str, _listed(given.get(name, ()))))
    if given.get("no_header"):
        if chosen.get("header_row"):
            raise InputError("--no-header and --header-row contradict each other; give one")
        chosen["header_row"] = 0
    return ReadOptions(**chosen)


def job_settings(given: Mapping[str, Any]) -> Settings:
    chosen = {
        name: given[name] for name in Settings.__struct_fields__ if given.get(name) is not None
    }
    for name in chosen.keys() & {"rate", "multicast_rate"}:
        chosen[name] = parse_rate(chosen[name])
    if ("network" in chosen) != ("rate" in chosen):
        raise InputError(
            "--network and --rate go together; give both, or neither to probe the cluster"
        )
    if "r" in chosen:
        chosen["r"] = parse_r(chosen["r"])
    if "shares" in chosen:
        chosen["shares"] = tuple(_listed(chosen["shares"]))
    if chosen.get("transport", "auto") != "auto":
        transports.find(chosen["transport"])
    return Settings(**chosen)


def unused(given: Mapping[str, Any], report: Report, has_input: bool) -> list[str]:
    """A note for each flag that made no difference to the job."""
    settings = job_settings(given)
    is_planned = "auto" in (settings.scheme, settings.transport)
    by_multicast = transports.find(report.transport).needs_ip_multicast
    is_cheap = report.workers == 1 or settings.compress != "auto"
    reasons = {
        "--max-r is for --scheme auto, without --r": settings.max_r
        and (settings.scheme != "auto" or settings.r),
        "--network and --rate are for what is left to auto": settings.rate
        and is_cheap
        and not is_planned,
        "--multicast-rate is for multicast": settings.multicast_rate and not by_multicast,
        "--multicast-ttl is for multicast": settings.multicast_ttl != 1 and not by_multicast,
        "--seed is for generated input": given.get("seed") and has_input and report.seed is None,
        "--compress zstd is for what is sent": settings.compress == "zstd" and report.workers == 1,
    }
    return [f"{reason}, and made no difference" for reason, applies in reasons.items() if applies]
