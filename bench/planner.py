"""The planner's predictions against measurements, and `auto` against the best of them.

cdcctl lab --network NETWORK --rate RATE -- python bench/planner.py input.kv16
"""

import json
import os
import subprocess
import sys
from statistics import median

import cdcnet

CHOICES = [("uncoded", 1, "fanout")] + [
    (scheme, r, transport)
    for scheme, r in (("flcd", 4), ("flcd", 7), ("flcd", 8), ("kr", 8))
    for transport in ("fanout", "multicast")
]
REPEATS_BELOW_S = 8

path, cluster = sys.argv[1], cdcnet.connect()
flags = ["--network", os.environ["CDCNET_LAB_NETWORK"], "--rate", os.environ["CDCNET_LAB_RATE"]]
flags += [
    "--workers",
    str(len(cluster.status()) - 1),
    "--size",
    str(os.path.getsize(path)),
    "--json",
]
plan = json.loads(subprocess.check_output(["cdcctl", "plan", *flags]))
predicted = {(p["scheme"], p["r"], p["transport"]): p for p in plan["predictions"]}

first = cluster.sort(path, scheme="auto")
print(*first.notes, f"The probe took {first.seconds.probe:.1f} s.")
best_s = float("inf")
for scheme, r, transport in CHOICES:
    guess = predicted[scheme, r, transport]
    repeats = 3 if guess["seconds"] < REPEATS_BELOW_S else 1
    seconds = median(
        cluster.sort(path, scheme=scheme, r=r, transport=transport).seconds.total
        for _ in range(repeats)
    )
    best_s = min(best_s, seconds)
    print(
        f"{scheme:8}r = {r} {transport:10} limit {guess['limit_seconds']:5.2f} s, predicted "
        f"{guess['seconds']:5.2f}, measured {seconds:5.2f} ({guess['seconds'] / seconds - 1:+.0%})",
        flush=True,
    )
auto_s = median(cluster.sort(path, scheme="auto").seconds.total for _ in range(3))
print(f"auto: {auto_s:.2f} s, {auto_s / best_s:.2f}x the best above")
