"""Real text in random order: lines drawn from Python's standard library.

python bench/text.py FILE [BYTES]    make FILE (1 GB by default)
python bench/text.py FILE --race     time cdcctl against GNU sort on it, and compare the results
"""

import filecmp
import os
import random
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from statistics import median


def make(path, size):
    library = Path(sysconfig.get_path("stdlib"))
    sources = [
        source for source in sorted(library.rglob("*.py")) if "site-packages" not in source.parts
    ]
    lines = [line + b"\n" for source in sources for line in source.read_bytes().splitlines()]
    seeded = random.Random(0)
    with open(path, "wb") as file:
        while file.tell() < size:
            file.write(b"".join(seeded.choices(lines, k=100_000)))


def race(path):
    cdcctl = Path(sys.executable).with_name("cdcctl")
    commands = {
        "cdcctl": [cdcctl, "sort", path, "--format=lines", "--local=2", "--scheme=uncoded"],
        "sort": ["sort", "-s", "--parallel=2", path],
    }
    times = {name: [] for name in commands}
    for _ in range(3):
        for name, command in commands.items():
            began = time.perf_counter()
            subprocess.run(
                [*command, "-o", f"{path}.{name}"],
                check=True,
                capture_output=True,
                env=os.environ | {"LC_ALL": "C"},
            )
            times[name].append(round(time.perf_counter() - began, 1))
    same = filecmp.cmp(f"{path}.cdcctl", f"{path}.sort", shallow=False)
    for name in commands:
        os.unlink(f"{path}.{name}")
    print(
        times,
        f"ratio {median(times['cdcctl']) / median(times['sort']):.2f}",
        "identical" if same else "DIFFERENT",
    )


if __name__ == "__main__":
    if sys.argv[2:] == ["--race"]:
        race(sys.argv[1])
    else:
        make(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 10**9)
