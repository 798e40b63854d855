"""The paper's two plots: shuffle time and total time against r, with the link limit."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cdcnet.base.units import show_size
from cdcnet.cli.sweep.measure import Row
from cdcnet.coding.schemes import all_schemes

_MARKERS = "osD^vP"


def style_of(scheme: str) -> tuple[str, str]:
    """Returns a scheme's colour and marker, which are the same in every plot."""
    index = list(all_schemes()).index(scheme)
    return f"C{index}", _MARKERS[index % len(_MARKERS)]


def draw(rows: Sequence[Row], network: str, folder: Path) -> None:
    first = max(rows, key=lambda row: row.r)
    title = f"K = {first.workers}, {show_size(first.bytes)}, {network}"
    title += f", {first.schedule}, {first.transport}"
    for stage in ("shuffle", "total"):
        figure = Figure(figsize=(6.4, 4.2), layout="constrained")
        axes = figure.subplots()
        for scheme in dict.fromkeys(row.scheme for row in rows):
            own = [row for row in rows if row.scheme == scheme]
            r, (colour, marker) = [row.r for row in own], style_of(scheme)
            times = [getattr(row.seconds, stage) for row in own]
            axes.plot(r, times, marker=marker, color=colour, fillstyle="none", label=scheme)
            axes.plot(r, [row.limit_seconds for row in own], "--_", color=colour, linewidth=0.8)
        axes.plot([], [], "--", color="grey", linewidth=0.8, label="theory: the link limit")
        if first.uncoded_seconds and stage == "total":
            axes.axhline(
                first.uncoded_seconds,
                color="black",
                linestyle=":",
                label="uncoded, all hosts at once",
            )
        axes.set(title=title, xlabel="r", ylabel=f"{stage} time (s)", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
        axes.legend()
        figure.savefig(folder / f"{stage}.png", dpi=110, metadata={"Software": None})
