"""DuckDB as a peer, with its defaults: duckdb_sort.py LINEITEM OUTPUT, both CSV or both Parquet."""

import sys

import duckdb

source, target = sys.argv[1:]
is_csv = source.endswith(".csv")
table = (duckdb.read_csv if is_csv else duckdb.read_parquet)(source)
ordered = table.order("l_shipdate, l_extendedprice DESC")
(ordered.write_csv if is_csv else ordered.write_parquet)(target)
