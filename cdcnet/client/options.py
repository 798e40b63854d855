"""From the keywords of a call to its checked options."""

from collections.abc import Iterable, Mapping
from operator import index
from typing import Any

import msgspec
import numpy as np
from msgspec import inspect

from cdcnet.base.errors import InputError
from cdcnet.model.options import OPTIONS, Option, Options, ReadOptions, Settings
from cdcnet.model.report import Report


def plain(value: Any) -> Any:
    """Python's own value for one of numpy's numbers, strings and arrays."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple) else value


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    try:
        number = None if isinstance(value, bool) else index(value)
    except TypeError:
        number = None
    if number is None or number < least or number > (1 << 60 if most is None else most):
        limit = f"from {least} to {most:,}" if most is not None else f"of {least} or more"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r:.60}")
    return number


def parse_options(given: Mapping[str, object], known: type, method: str) -> Options:
    """`known` is the class in keywords.py that lists what `method` takes."""
    for name in given.keys() - known.__annotations__.keys():
        raise TypeError(f"{method}() got an unexpected keyword argument {name!r}")
    fields: dict[type, dict[str, Any]] = {ReadOptions: {}, Settings: {}, Options: {}}
    for name, value in given.items():
        if value is not None:
            fields[OPTIONS[name].owner][name] = _converted(OPTIONS[name], plain(value))
    if fields[Options].get("no_header"):
        if fields[ReadOptions].get("header_row"):
            raise InputError("--no-header and --header-row contradict each other", "give one")
        fields[ReadOptions]["header_row"] = 0
    if fields[Options].get("parts") and (flag := Options(**fields[Options]).lake_flag):
        raise InputError(f"--parts and {flag} both say how to cut the output", "give one")
    if leading := fields[ReadOptions].get("unique_by"):
        if fields[ReadOptions].get("unique"):
            raise InputError("--unique is --unique-by with all the keys", "give one")
        fields[ReadOptions]["by"] = fields[ReadOptions].get("by") or leading
    kept, in_folders = fields[Options].get("columns"), fields[Options].get("partition_by", ())
    if kept and set(in_folders) - set(kept):
        raise InputError(
            "a column of --partition-by is not among --columns", "give it to both alike"
        )
    settings = Settings(**fields[Settings])
    if (settings.network is None) != (settings.rate is None):
        raise InputError(
            "--network and --rate go together", "give both, or neither to probe the cluster"
        )
    if settings.transport not in (None, "auto"):
        from cdcnet.net import transports  # It loads trio, which a job in this process never needs.

        transports.find(settings.transport or "")
    return Options(ReadOptions(**fields[ReadOptions]), settings, **fields[Options])


def _converted(option: Option, value: object) -> object:
    parsed = option.flag.parse(value) if option.flag.parse else value
    # Python takes True for 1 and 1 for True, and msgspec does not.
    if isinstance(option.constraint, inspect.BoolType) and parsed in (0, 1):
        parsed = bool(parsed)
    elif isinstance(parsed, bool):
        parsed = int(parsed)
    try:
        return msgspec.convert(parsed, option.type)
    except (msgspec.ValidationError, UnicodeError):
        raise InputError(f"{option.name} must be {_expected(option)}, not {value!r:.60}") from None


def _expected(option: Option) -> str:
    match option.constraint:
        case inspect.IntType(ge=least, le=most) if most:
            return f"a whole number from {least} to {most:,}"
        case inspect.LiteralType(values=choices):
            return f"one of {', '.join(map(repr, choices))}"
        case inspect.BoolType():
            return "True or False"
    return option.flag.expects or "a string"


def unused(options: Options, report: Report, uses_seed: bool) -> list[str]:
    """A note for each option that made no difference to the job."""
    settings = options.settings
    is_planned = "auto" in (settings.scheme, settings.transport)
    is_cheap = report.workers == 1 or settings.compress != "auto"
    reasons = {
        "--max-r is for --scheme auto, without --r": settings.max_r
        and (settings.scheme != "auto" or settings.r),
        "--network and --rate are for what is left to auto": settings.rate
        and is_cheap
        and not is_planned,
        "--seed is for generated input": options.seed and not uses_seed,
        "--compress zstd is for what is sent": settings.compress == "zstd" and report.workers == 1,
    }
    notes = [f"{reason}, and made no difference" for reason, applies in reasons.items() if applies]
    return notes + for_other_transports(settings, report.transport)


def for_other_transports(settings: Settings, used: str) -> list[str]:
    return [
        f"--{name.replace('_', '-')} is for {option.flag.transport}, and made no difference"
        for name, option in OPTIONS.items()
        if option.flag.transport not in (None, used) and getattr(settings, name) != option.default
    ]


def column_names(given: object) -> list[str] | None:
    if given is None:
        return None
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not (names and all(isinstance(name, str) for name in names)) or len(set(names)) < len(names):
        raise InputError(f"columns must be one or more different names, not {given!r:.60}")
    return list(map(str, names))
