"""The keyword arguments of the API. They are cdcctl's flags, with underscores."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from fractions import Fraction
from typing import Any, TypedDict

import msgspec

from cdcnet.base.errors import InputError
from cdcnet.base.units import parse_r, parse_rate
from cdcnet.formats.base import Options
from cdcnet.net import transports
from cdcnet.specs.settings import Settings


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


class SortArguments(JobArguments, total=False):
    by: str | Sequence[str]
    reverse: bool
    null: str | Sequence[str]
    decimal: str | None
    date_order: str | None
    size: str | int | None
    seed: int


def refuse_unknown(given: Mapping[str, object], known: type, method: str) -> None:
    for name in given.keys() - known.__annotations__.keys():
        raise TypeError(f"{method}() got an unexpected keyword argument {name!r}")


def format_options(given: Mapping[str, Any]) -> Options:
    chosen = {field.name: given[field.name] for field in fields(Options) if field.name in given}
    for name in ("by", "null"):
        texts = given.get(name) or ()
        chosen[name] = (texts,) if isinstance(texts, str) else tuple(map(str, texts))
    if given.get("no_header"):
        if chosen.get("header_row"):
            raise InputError("--no-header and --header-row contradict each other; give one")
        chosen["header_row"] = 0
    return Options(**chosen)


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
    if not (isinstance(max_r := chosen.get("max_r", 1), int) and 0 <= max_r < 1 << 31):
        raise InputError("--max-r is a whole number from 1 to the number of workers")
    if not all(
        isinstance(share, int) and 0 <= share < 1 << 31 for share in chosen.get("shares", ())
    ):
        raise InputError("--shares takes small whole numbers, like 1:2:2")
    if chosen.get("transport", "auto") != "auto":
        transports.find(chosen["transport"])
    try:
        return msgspec.convert(chosen, Settings)
    except msgspec.ValidationError as error:
        raise InputError(
            f"a setting is wrong: {error}; `cdcctl sort --help` lists the choices"
        ) from None
