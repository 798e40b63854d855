"""The files that a benchmark leaves in its folder."""

import json
from contextlib import suppress
from pathlib import Path

from cdcnet.base.errors import InputError

RESULTS, TABLE = "results.json", "table.txt"
_NAMES = (RESULTS, TABLE, "shuffle.png", "total.png")


def require_replaceable(folder: Path) -> None:
    """The names are common ones, so only an earlier benchmark's results show that they are ours."""
    taken = [name for name in _NAMES if (folder / name).exists()]
    with suppress(OSError, ValueError, TypeError):
        if "goodput_bytes_per_s" in json.loads((folder / RESULTS).read_bytes()):
            return
    if taken:
        raise InputError(
            f"{folder / taken[0]} is from no earlier benchmark and would be lost",
            "choose another folder with -o",
        )
