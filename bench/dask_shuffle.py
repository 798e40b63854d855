"""`cdcnet.dask.shuffle` in turns with Dask's P2P shuffle: dask_shuffle.py FOLDER [RACE...]

Each race starts a lab with a Dask worker on each of 8 hosts. Both sides read TPC-H's lineitem from
shared Parquet files, shuffle all its columns by l_partkey, and leave the result in the workers'
memory. Bytes are the kernel's, of all hosts. It needs the `peers` extra.
"""

import argparse
import gc
import logging
import subprocess
import sys
from pathlib import Path

from meter import IN_LAB, measured
from tables import BIN

WORKERS, KEY = 8, "l_partkey"
RACES = {
    "shared": ("20mbit", {"scheme": "flcd", "r": 4, "transport": "multicast"}),
    "switched": ("100mbit", {"scheme": "auto"}),
}


def lineitem(folder, scale, files):
    path = folder / f"scale-{scale}-in-{files}"
    if not path.exists():
        flags = ["-s", scale, "--parts", files, "--tables", "lineitem", "--output-dir", path]
        subprocess.run([BIN / "tpchgen-cli", "parquet", *map(str, flags)], check=True)
    return path / "lineitem"


class LastReport(logging.Handler):
    def emit(self, record):
        self.report = getattr(record, "report", None)


def summary(frame):
    """Its rows, a checksum of them, and its keys counted partition by partition."""
    import pandas as pd

    def of_partition(part):
        digest = pd.util.hash_pandas_object(part.select_dtypes(exclude=object)) % 2**32
        return pd.DataFrame([[len(part), int(digest.sum()), part[KEY].nunique()]])

    return (
        frame.map_partitions(of_partition, meta=dict.fromkeys(range(3), int))
        .sum()
        .compute()
        .tolist()
    )


def race(name, source, arguments):
    import dask.dataframe as dd
    from dask_lab import client_in_lab
    from distributed import wait

    import cdcnet.dask

    flags, last = RACES[name][1] | arguments.flags, LastReport()
    logging.getLogger("cdcnet").addHandler(last)
    logging.getLogger("cdcnet").setLevel(logging.INFO)
    reading = {"dtype_backend": "pyarrow"} if arguments.arrow else {}
    entries = {
        "Dask": lambda frame: frame.shuffle(KEY, shuffle_method="p2p").persist(),
        "cdcnet": lambda frame: cdcnet.dask.shuffle(frame, KEY, **flags),
    }
    summaries, runs = [], {entry: [] for entry in entries}

    def run(entry):
        results = []

        def work():
            results.append(entries[entry](dd.read_parquet(source, **reading)))
            wait(results[0])
            return {}, 0

        cost = measured(work)
        summaries.append(summary(results[0]))
        assert summaries[-1] == summaries[0]
        results.clear()
        gc.collect()
        return cost

    def show(label, cost):
        times = f"{cost.seconds:6.2f} s, {cost.cpu_s:5.1f} s of CPU"
        print(f"  {label:22} {times}, {cost.sent / 1e6:5.1f} MB", flush=True)

    with client_in_lab():
        # The workers import what each side needs. Our first call also starts the daemons.
        dd.read_parquet(source).map_partitions(lambda part: part[:9]).shuffle(KEY).compute()
        show("cdcnet's first call", run("cdcnet"))
        for _ in range(arguments.turns):
            for entry in entries:
                runs[entry].append(run(entry))
    theirs, ours = (sorted(costs)[len(costs) // 2] for costs in runs.values())
    show("Dask", theirs)
    show("cdcnet", ours)
    print(
        f"  {theirs.seconds / ours.seconds:.2f} times as fast, with {theirs.sent / ours.sent:.1f}",
        end=" ",
    )
    print(f"times fewer bytes; {last.report.scheme}, r = {last.report.r}, {last.report.transport}")


def design(text):
    scheme, _, r = text.partition(":")
    return {"scheme": scheme, "r": int(r) if r else None}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("races", nargs="*", default=list(RACES))
    parser.add_argument("--scale", type=float, default=0.2)
    parser.add_argument("--files", type=int, default=16)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--arrow", action="store_true", help="read with dtype_backend='pyarrow'")
    parser.add_argument("--design", dest="flags", type=design, default={}, metavar="SCHEME[:R]")
    arguments = parser.parse_args()
    source = lineitem(arguments.folder.absolute(), arguments.scale, arguments.files)
    if IN_LAB:
        return race(arguments.races[0], source, arguments)
    flags = sys.argv[2 + sum(word in RACES for word in sys.argv[2:]) :]
    for name in arguments.races:
        print(f"{name} {RACES[name][0]}", flush=True)
        lab = ["lab", "--workers", str(WORKERS), "--network", name, "--rate", RACES[name][0]]
        own = [sys.executable, __file__, arguments.folder, name, *flags]
        subprocess.run([BIN / "cdcctl", *lab, "--", *own], check=True)


if __name__ == "__main__":
    main()
