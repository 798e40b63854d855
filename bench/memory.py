"""Four workers with --memory 256MB: peak RSS, and time per byte at 400 MB and at 4 GB.

python bench/memory.py FOLDER
"""

import subprocess
import sys
from pathlib import Path
from statistics import median

import cdcnet


def peak_mb(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1.024 / 1000


folder = Path(sys.argv[1])
source, output = folder / "memory.kv16", folder / "memory-sorted"
with cdcnet.local(4, memory="256MB") as cluster:
    for size in ("400MB", "4GB"):
        subprocess.run(
            [Path(sys.executable).with_name("cdcctl"), "gen", source, "--size", size], check=True
        )
        reports = [cluster.sort(source, f"{output}/") for _ in range(3)]
        totals = [report.seconds.total for report in reports]
        peak = max(peak_mb(node.pid) for node in cluster.status()[1:])
        print(
            f"{size}: {median(totals) / reports[0].bytes * 1e9:.2f} s/GB (runs of "
            f"{', '.join(f'{total:.1f}' for total in totals)} s), spilled "
            f"{reports[0].spilled_bytes / 1e9:.1f} GB, peak RSS {peak:.0f} MB"
        )
for path in (source, *output.iterdir()):
    path.unlink()
output.rmdir()
