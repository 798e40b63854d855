"""Polars as a peer: polars_sort.py LINEITEM OUTPUT [--stable], both CSV or both Parquet."""

import sys

import polars

source, target, *stable = sys.argv[1:]
is_csv = source.endswith(".csv")
table = (polars.scan_csv if is_csv else polars.scan_parquet)(source)
keys, descending = ["l_shipdate", "l_extendedprice"], [False, True]
ordered = table.sort(keys, descending=descending, maintain_order=bool(stable))
if is_csv:
    ordered.sink_csv(target)
else:
    ordered.sink_parquet(target, compression="snappy")  # as the input, and the others' outputs
