"""A dataset that has grown, beside the same data from one put: appending.py FOLDER [CASE...]

Each case starts a lab of its own. Bytes and CPU are those of all hosts and the client.
"""

import argparse
import filecmp
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from meter import IN_LAB, measured, run

import cdcnet

CDCCTL = Path(sys.executable).with_name("cdcctl")
APPENDS, TURNS = 100, 5


class Case(NamedTuple):
    workers: int
    r: int
    transport: str
    extension: str
    rows: int  # Each append has so many, on average.


CASES = {
    "small": Case(6, 3, "multicast", "kv16", 5_000),
    "large": Case(6, 3, "multicast", "kv16", 120_000),
    "fanout": Case(4, 2, "fanout", "kv16", 120_000),
    "wide": Case(16, 7, "multicast", "kv16", 120_000),
    "csv": Case(8, 3, "hub", "csv", 20_000),
    "parquet": Case(8, 3, "multicast", "parquet", 20_000),
}


def write(path, rows, random):
    if path.endswith("kv16"):
        return Path(path).write_bytes(random.bytes(20 * rows))
    words = np.char.add("item ", random.integers(10**6, size=rows).astype(str))
    table = pa.table({"id": random.integers(2**40, size=rows), "item": words})
    (pa.csv.write_csv if path.endswith("csv") else pa.parquet.write_table)(table, path)


def cdcctl(*words):
    return measured(lambda: run([CDCCTL, *words, "--json"]))


def race(case):
    random, cluster = np.random.default_rng(0), cdcnet.connect()
    design = {"scheme": "flcd", "r": case.r}
    transport = ["--transport", case.transport]
    paths = [f"{number:03}.{case.extension}" for number in range(APPENDS + 1)]
    for path in paths:
        write(path, int(case.rows * random.uniform(0.2, 1.8)), random)
        cluster.put(path, "grown", append=True, **design)
    cluster.put(paths, "whole", **design)
    keys = [] if case.extension == "kv16" else ["--by", "id:number"]
    outputs = {name: f"{name}.{case.extension}" for name in ("grown", "whole")}
    turns = [
        [
            cdcctl("sort", f"cdc:{name}", *keys, *transport, "-o", path)
            for name, path in outputs.items()
        ]
        for _ in range(TURNS)
    ]
    assert case.extension == "parquet" or filecmp.cmp(*outputs.values(), shallow=False)
    for noun, figure in {
        "shuffled, MB": lambda cost: cost.report["network_bytes"]["shuffle"] / 1e6,
        "sent in all, MB": lambda cost: cost.sent / 1e6,
        "CPU, s": lambda cost: cost.cpu_s,
    }.items():
        grown, whole = (median(map(figure, costs)) for costs in zip(*turns, strict=True))
        print(f"  a sort: {noun}: {grown / whole:.2f} = {grown:.2f} / {whole:.2f}")
    print(f"  files: {len(cluster.parts('grown'))} / {len(cluster.parts('whole'))}")

    write(paths[0], 3 * case.rows, random)
    flags = [word for name, value in design.items() for word in (f"--{name}", value)]
    alone = cdcctl("put", paths[0], "alone", *flags, *transport).sent / 1e6
    for name in outputs:
        added = cdcctl("put", paths[0], name, "--append", *transport).sent / 1e6
        print(f"  3% more to {name}: sent, MB: {added / alone:.2f} = {added:.2f} / {alone:.2f}")
    for path in (*paths, *outputs.values()):
        Path(path).unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        if IN_LAB:
            race(CASES[name])
            continue
        print(f"{name}: {CASES[name]}", flush=True)
        lab = [
            CDCCTL,
            "lab",
            "--workers",
            str(CASES[name].workers),
            "--rate",
            "1gbit",
            "--no-share",
        ]
        inner = [sys.executable, Path(__file__).resolve(), ".", name]
        subprocess.run([*lab, "--", *inner], cwd=arguments.folder, check=True)
