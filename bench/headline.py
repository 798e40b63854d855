"""Draw the README's first table as docs/headline.png, so that the two cannot differ."""

import re
from pathlib import Path
from textwrap import fill

from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent
ROW = re.compile(r"^\| (.+?) \| ([\d.]+) s \| \*\*([\d.]+) s\*\* \|", re.MULTILINE)

rows = ROW.findall((ROOT / "README.md").read_text())
figure = Figure(figsize=(7.6, 2.3), layout="constrained")
axes = figure.subplots()
for place, (_, uncoded, coded) in enumerate(rows):
    gain = f"{coded} s: {float(uncoded) / float(coded):.1f} times as fast"
    plain_bar = axes.barh(place - 0.2, float(uncoded), 0.38, color="silver")
    coded_bar = axes.barh(place + 0.2, float(coded), 0.38, color="C0")
    axes.bar_label(plain_bar, [f"{uncoded} s"], padding=3)
    axes.bar_label(coded_bar, [gain], padding=3)
axes.set_yticks(range(len(rows)), [fill(task, 20) for task, *_ in rows])
axes.set(xlabel="time on 16 workers that share 10 Mbps (s)", xmargin=0.1)
axes.invert_yaxis()
axes.spines[["top", "right"]].set_visible(False)
axes.legend([plain_bar, coded_bar], ["uncoded", "FLCD, r = 7"], loc="lower right", frameon=False)
figure.savefig(ROOT / "docs/headline.png", dpi=100, metadata={"Software": None})
