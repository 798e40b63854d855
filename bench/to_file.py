"""Plans in turns, each with its output written to one file. Run it inside `cdcctl lab`.

to_file.py FILE [--by KEY]... [--turns N] PLAN...     a PLAN is like flcd:7:multicast, or auto
"""

import argparse
import os
import time
from statistics import median

import psutil

import cdcnet

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("plans", nargs="+")
parser.add_argument("--by", action="append", default=[])
parser.add_argument("--turns", type=int, default=3)
options, cluster = parser.parse_args(), cdcnet.connect()


def counters():
    """The CPU seconds of the daemons and this client, and what the workers have sent."""
    nodes = cluster.status()
    cpu = time.process_time() + sum(sum(psutil.Process(n.pid).cpu_times()[:2]) for n in nodes)
    return cpu, sum(node.interface_sent_bytes for node in nodes[1:])


def run(plan):
    arguments = dict(zip(("scheme", "r", "transport", "compress"), plan.split(":"), strict=False))
    arguments |= {"r": float(arguments["r"])} if "r" in arguments else {}
    before, output = counters(), "sorted-" + os.path.basename(options.file)
    report = cluster.sort(options.file, output, by=options.by, **arguments)
    cpu, sent = (now - then for now, then in zip(counters(), before, strict=True))
    os.unlink(output)
    return report, cpu, sent


runs = {plan: [] for plan in options.plans}
for _ in range(options.turns):
    for plan in runs:
        runs[plan].append(run(plan))
for plan, results in runs.items():
    reports, cpu, sent = zip(*results, strict=True)
    totals, last = [round(report.seconds.total, 2) for report in reports], reports[-1]
    theory = last.load.theory * sum(last.partition_bytes) / getattr(last, "compression", 1)
    print(
        f"{plan:22} {median(totals):6.2f} s of {totals}, {median(cpu):.1f} s of CPU, kernel "
        f"{median(sent) / 1e6:.1f} MB = {median(sent) / max(theory, 1):.2f} L·D, "
        f"{median(report.repairs for report in reports)} repairs, {last.rounds} rounds",
        *last.notes,
        flush=True,
    )
