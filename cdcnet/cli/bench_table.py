"""A benchmark's rows as tables that each fit 80 columns."""

from collections.abc import Callable, Mapping, Sequence

from cdcnet.base.units import show_r, show_size
from cdcnet.cli import display
from cdcnet.cli.sweep.measure import Row

Columns = Mapping[str, Callable[[Row], str]]


def _times(gain: float | None) -> str:
    return f"{gain:.2f}x" if gain else "-"


_DESIGN: Columns = {"scheme": lambda row: row.scheme, "r": lambda row: show_r(row.r)}
_TIME: Columns = {
    "limit s": lambda row: f"{row.limit_seconds:.2f}",
    "shuffle s": lambda row: f"{row.seconds.shuffle:.2f}",
    "total s": lambda row: f"{row.seconds.total:.2f}",
    "vs uncoded": lambda row: _times(row.gain_over_uncoded),
    "vs no-coding": lambda row: _times(row.gain_over_no_coding),
}
_BYTES: Columns = {
    "L": lambda row: f"{row.load_theory:.4f}",
    "measured": lambda row: f"{row.load_measured:.4f}",
    "wire": lambda row: show_size(row.wire_bytes),
    "kernel": lambda row: show_size(row.interface_bytes),
}
_ZONES: Columns = {"across zones": lambda row: show_size(row.cross_zone_bytes)}
_GAINS: Columns = {
    "replication": lambda row: _times(row.replication_gain),
    "compression": lambda row: _times(row.compression),
    "coding": lambda row: _times(row.coding_gain),
}


def as_text(rows: Sequence[Row]) -> str:
    sent = {**_BYTES, **_ZONES} if any(row.cross_zone_bytes for row in rows) else _BYTES
    tables = {"Time": _TIME, "Bytes": sent, "Fewer bytes than uncoded, from": _GAINS}
    return "\n\n".join(
        f"{title}\n{display.table_of({**_DESIGN, **columns}, rows)}"
        for title, columns in tables.items()
    )
