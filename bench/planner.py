"""The planner's predictions against measurements, and `auto` against the best of them.

cdcctl lab --network NETWORK --rate RATE -- python bench/planner.py input.kv16
"""

import json
import os
import subprocess
import sys
from statistics import median

import cdcnet
from cdcnet.client.cluster import probe

CHOICES = [("uncoded", 1, "fanout")] + [
    (scheme, r, transport)
    for scheme, r in (("flcd", 4), ("flcd", 7), ("flcd", 8), ("kr", 8))
    for transport in ("fanout", "multicast")
]
REPEATS_BELOW_S = 8

path, cluster = sys.argv[1], cdcnet.connect()
FLAGS = [
    *("--network", os.environ["CDCNET_LAB_NETWORK"], "--rate", os.environ["CDCNET_LAB_RATE"]),
    *("--workers", str(len(cluster.status()) - 1), "--size", str(os.path.getsize(path))),
]


def predictions(*more_flags):
    plan = json.loads(subprocess.check_output(["cdcctl", "plan", "--json", *FLAGS, *more_flags]))
    return {(p["scheme"], p["r"], p["transport"]): p for p in plan["predictions"]}


first = cluster.sort(path, scheme="auto")
map_rate = round(probe(cluster).map_rate)
print(*first.notes, f"The probe took {first.seconds.probe:.1f} s.")
print(f"Predictions are for its map rate, {map_rate / 1e6:.0f} MB/s, and then for plan's default.")
tables = [predictions("--map-rate", str(map_rate)), predictions()]
best_s = float("inf")
for scheme, r, transport in CHOICES:
    guesses = [table[scheme, r, transport] for table in tables]
    repeats = 3 if guesses[0]["seconds"] < REPEATS_BELOW_S else 1
    seconds = median(
        cluster.sort(path, scheme=scheme, r=r, transport=transport).seconds.total
        for _ in range(repeats)
    )
    best_s = min(best_s, seconds)
    print(
        f"{scheme:8}r = {r} {transport:10} limit {guesses[0]['limit_seconds']:5.2f} s, "
        f"measured {seconds:5.2f}, predicted",
        *(f"{guess['seconds']:5.2f} ({guess['seconds'] / seconds - 1:+.0%})" for guess in guesses),
        flush=True,
    )
auto_s = median(cluster.sort(path, scheme="auto").seconds.total for _ in range(3))
print(f"auto: {auto_s:.2f} s, {auto_s / best_s:.2f}x the best above")
