"""Draw docs/loads.png: each scheme's load against r, for 16 equal workers."""

from pathlib import Path

from matplotlib.figure import Figure

import cdcnet
from cdcnet.cli.sweep.plots import style_of
from cdcnet.coding import schemes

WORKERS, STEPS = 16, 12

figure = Figure(figsize=(6.4, 4.2), layout="constrained")
axes = figure.subplots()


def draw(scheme, values_of_r, **style):
    loads = [float(cdcnet.design(scheme, WORKERS, r).load) for r in values_of_r]
    axes.plot(values_of_r, loads, color=style_of(scheme)[0], fillstyle="none", **style)


for scheme, size in {"uncoded": 11, "flcd": 6, "kr": 9, "lmya": 6}.items():
    whole = [r for r in schemes.valid_r(scheme, WORKERS) if r <= WORKERS // 2]
    draw(scheme, whole, linestyle="", marker=style_of(scheme)[1], markersize=size, label=scheme)
fractional = [step / STEPS for step in range(2 * STEPS, WORKERS // 2 * STEPS + 1)]
draw("flcd", fractional, linewidth=1, label="flcd, fractional r")
plain = [1 - r / WORKERS for r in (1, WORKERS // 2)]
axes.plot([1, WORKERS // 2], plain, ":", color="grey", label="no coding: 1 - r/K")
axes.set(title=f"K = {WORKERS}", xlabel="r", ylabel="load L", ylim=(0, 1))
axes.grid(alpha=0.3)
axes.legend()
figure.savefig(
    Path(__file__).parent.parent / "docs/loads.png", dpi=100, metadata={"Software": None}
)
