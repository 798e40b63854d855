"""The Dask peer: its own `sort_values`, with a Dask worker on each of the lab's hosts.

    cdcctl lab --workers 16 -- python bench/dask_sort.py input.kv16

It reads the same shared kv16 file, sorts it, checks count and order, and drops the result. Starting
the cluster is not timed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from statistics import median

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

# The 18 value bytes as three columns, which Dask moves faster than nine.
RECORD = np.dtype([("key", "<u2"), ("a", "<u2"), ("b", "<u8"), ("c", "<u8")])


def read_part(bounds, path):
    records = np.fromfile(path, RECORD, bounds[1] - bounds[0], offset=bounds[0] * RECORD.itemsize)
    return pd.DataFrame(records)


def summarise(part):
    facts = {"rows": len(part), "ordered": part.key.is_monotonic_increasing}
    return pd.DataFrame([facts | {"low": part.key.min(), "high": part.key.max()}])


def sort_once(path, parts):
    records = os.path.getsize(path) // RECORD.itemsize
    bounds = list(pairwise(records * part // parts for part in range(parts + 1)))
    began = time.perf_counter()
    table = dd.from_map(read_part, bounds, args=[path], meta=pd.DataFrame(np.empty(0, RECORD)))
    facts = table.sort_values("key").map_partitions(summarise).compute()
    seconds = time.perf_counter() - began
    in_order = facts.ordered.all() and (facts.high.values[:-1] <= facts.low.values[1:]).all()
    if facts.rows.sum() != records or not in_order:
        raise SystemExit("the result is wrong")
    return round(seconds, 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("input")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--parts-per-worker", type=int, default=1)
    arguments = parser.parse_args()
    if "CDCNET_LAB_NETWORK" not in os.environ:
        raise SystemExit("run this inside `cdcctl lab`")
    master, *hosts = Path(os.environ["CDCNET_PEERS"]).read_text().split()
    dask.config.set({"distributed.admin.tick.limit": "1h"})
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=0, host=master, dashboard_address=None, local_directory=folder
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = []
        for node, host in enumerate(hosts, 1):
            route = "route replace 10.77.0.0/16 dev eth0 congctl cubic"
            subprocess.run(["ip", "-netns", f"node{node}", *route.split()], check=True)
            command = ["ip", "netns", "exec", f"node{node}", sys.executable, "-m", "dask", "worker"]
            command += [cluster.scheduler_address, "--host", host, "--nthreads=1", "--no-nanny"]
            command += ["--no-dashboard", "--memory-limit=0", f"--local-directory={folder}"]
            workers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        try:
            client.wait_for_workers(len(hosts), timeout=180)
            path, parts = os.path.abspath(arguments.input), len(hosts) * arguments.parts_per_worker
            sort_once(path, parts)  # the workers import pandas and pyarrow
            runs = [sort_once(path, parts) for _ in range(arguments.repeats)]
            print(json.dumps({"total": median(runs), "runs": runs}))
        finally:
            client.retire_workers()
            for worker in workers:
                worker.kill()
                worker.wait()


if __name__ == "__main__":
    main()
