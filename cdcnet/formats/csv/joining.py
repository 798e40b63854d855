"""One way of reading the CSV files that several hosts have each inspected."""

from collections.abc import Mapping

import msgspec

from cdcnet.formats.base import require_alike
from cdcnet.formats.csv.dialect import Dialect
from cdcnet.formats.keys.cells import QUESTIONS
from cdcnet.formats.keys.readings import setting_for
from cdcnet.model.records import FormatSpec

_COUNTS = ("blank_rows", "comments", "short_rows")
_READINGS = tuple(setting_for(kind, "") for kind in QUESTIONS)


def joined(specs: Mapping[str, FormatSpec]) -> FormatSpec:
    specs = {host: one for host, one in specs.items() if "empty" not in one.settings} or specs
    each = {host: spec.settings for host, spec in specs.items()}
    require_alike(
        "separator or quoting",
        {host: Dialect.of(one) for host, one in each.items()},
        "say which with --delimiter, --quote and --escape",
    )
    require_alike(
        "header or separator",
        {host: (one["names"], "row_names" in one) for host, one in each.items()},
        "sort them apart, or use --no-header if they have none",
    )
    encodings = {host: one.get("encoding") for host, one in each.items()}
    require_alike("encoding", encodings, "save them in one, or name it with --encoding")
    settings = {}
    for name in dict.fromkeys(name for one in each.values() for name in one):
        values = [one[name] for one in each.values() if name in one]
        if name in _COUNTS:
            settings[name] = str(sum(map(int, values)))
        elif name == "widest":
            settings[name] = max(values, key=int)
        elif not name.startswith(_READINGS):
            settings[name] = values[0]
        # If the hosts contradict each other, all readings stay open, and a sort says so.
        elif left := [
            one for one in values[0].split() if all(one in some.split() for some in values)
        ]:
            settings[name] = " ".join(left)
    return msgspec.structs.replace(next(iter(specs.values())), settings=settings)
