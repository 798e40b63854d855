"""The options of model/options.py as cdcctl's flags."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import click
from msgspec import inspect

from cdcnet import formats
from cdcnet.base.units import parse_r
from cdcnet.model.options import OPTIONS, Option

Command = TypeVar("Command", bound=Callable[..., Any])


class _Transports(click.Choice[str]):
    """It lists them only when it is asked, since loading them would slow every command's start."""

    def __init__(self) -> None:
        self.case_sensitive = True

    @cached_property
    def choices(self) -> Sequence[str]:  # type: ignore[override]
        from cdcnet.net import transports

        return (*transports.names(), "auto")


def _shares(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(map(int, text.split(":")))
    except ValueError:
        raise click.BadParameter("write whole numbers, like 1:2:2") from None


def _by_type(option: Option) -> dict[str, Any]:
    match option.constraint:
        case inspect.BoolType():
            return {"is_flag": True, "flag_value": not option.default}
        case inspect.LiteralType(values=choices):
            return {"type": click.Choice(choices)}
        case inspect.IntType(ge=least, le=most) if most:
            return {"type": _Number(least, most)}
        case inspect.VarTupleType(item_type=inspect.StrType()):
            return {"multiple": True}
    return {}


class _Number(click.ParamType):  # type: ignore[type-arg]
    """Unlike click's IntRange, it does not fill --help with bounds of ten digits."""

    name = "integer"

    def __init__(self, least: int | None, most: int) -> None:
        self._range = click.IntRange(least, most)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return self._range.convert(value, param, ctx)


def _attributes(option: Option) -> dict[str, Any]:
    flag = option.flag
    own: dict[str, dict[str, Any]] = {
        "format": {"help": f"{formats.names()}. {flag.help}"},
        "columns": {"multiple": False},
        "r": {"type": parse_r},
        "shares": {"callback": _shares},
        "transport": {"type": _Transports()},
    }
    usual = {"metavar": flag.metavar, "help": flag.help, "default": option.default}
    return usual | _by_type(option) | own.get(option.name, {})


def named(*names: str) -> Callable[[Command], Command]:
    """Give a command these options."""

    def decorate(command: Command) -> Command:
        for option in reversed([one for one in OPTIONS.values() if one.name in names]):
            prefix = "--no-" if option.default is True else "--"
            spelling = prefix + option.name.replace("_", "-")
            command = click.option(spelling, option.name, **_attributes(option))(command)
        return command

    return decorate


def of(*keywords: type) -> Callable[[Command], Command]:
    """Give a command the options that these classes of client/keywords.py list."""
    return named(*(name for one in keywords for name in one.__annotations__))


def type_of(name: str) -> Any:
    """The type of an option, for a flag that has the same range and another meaning."""
    return _by_type(OPTIONS[name])["type"]
