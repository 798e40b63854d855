"""Modules of the standard library that exist only if Python was built with a certain library."""

import os
from importlib import import_module
from typing import Any, NoReturn

from cdcnet.base.errors import InputError


class MissingModule:
    """Stands in for a module, so that only the work that needs it fails."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> NoReturn:
        raise InputError(
            f"the Python on {os.uname().nodename} was built without the module {self._name}",
            "use one that has it, or unpack and pack the files with another program",
        )


def optional_module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        return MissingModule(name)
