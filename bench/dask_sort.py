"""The Dask peer: its own `sort_values`, with a Dask worker on each of the lab's hosts.

    cdcctl lab --workers 16 -- python bench/dask_sort.py input.kv16

It reads the same shared kv16 file, sorts it, checks count and order, and drops the result. Starting
the cluster is not timed.
"""

import argparse
import json
import os
import time
from itertools import pairwise
from statistics import median

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask_lab import client_in_lab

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
    with client_in_lab() as client:
        path, parts = os.path.abspath(arguments.input), len(client.nthreads())
        parts *= arguments.parts_per_worker
        sort_once(path, parts)  # the workers import pandas and pyarrow
        runs = [sort_once(path, parts) for _ in range(arguments.repeats)]
        print(json.dumps({"total": median(runs), "runs": runs}))


if __name__ == "__main__":
    main()
