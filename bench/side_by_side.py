"""Jobs that share a cluster, and a put that is run again: side_by_side.py FOLDER [RACE...]

Each race starts a lab of its own. Times are of whole commands, unless a row says otherwise.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from meter import measured, run, sent_by_host

import cdcnet
from cdcnet.base.limits import INTERPRETER_BYTES

BIN = Path(sys.executable).parent
TURNS = 3
KILLED_AT = 0.8
MEMORY_BYTES = 64_000_000
MULTICAST = ["--scheme", "flcd", "--r", "3", "--transport", "multicast"]


def cdcctl(*words):
    return run([BIN / "cdcctl", *words, "--json"])


def generate(path, size):
    subprocess.run([BIN / "cdcctl", "gen", path, "--size", size], check=True, capture_output=True)


def seconds_of(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def short():
    """A sort and a put of 1 MB, on an idle cluster and beside a job of about a minute."""
    generate("small.kv16", "1MB")
    cluster = cdcnet.connect()
    entries = {
        "cdcctl sort": lambda: cdcctl("sort", "small.kv16", "-o", "sorted.kv16"),
        "cdcctl put": lambda: cdcctl("put", "small.kv16", "small"),
        # This shows what the long job alone does to any program on the same cores.
        "cdcctl --help": lambda: run([BIN / "cdcctl", "sort", "--help"]),
        "cluster.sort": lambda: cluster.sort("small.kv16", "sorted.kv16"),
        "cluster.put": lambda: cluster.put("small.kv16", "small"),
    }
    idle, busy = ({name: [] for name in entries} for _ in range(2))

    def take_turn(times):
        for name, entry in entries.items():
            times[name].append(seconds_of(entry))

    for _ in range(5):
        take_turn(idle)
    long = cluster.sort(size=os.environ["LONG_JOB_SIZE"], scheme="uncoded", detach=True)
    while any(job.job == long.id and job.state != "done" for job in cluster.jobs()):
        take_turn(busy)
    for _ in range(5):
        take_turn(idle)
    print(f"  the long job took {long.wait().seconds.wall:.0f} s")
    for name in entries:
        alone, beside = median(idle[name]), sorted(busy[name])
        print(
            f"  {name:13} {alone:.3f} s idle; {median(beside) / alone:.2f} times that beside it, "
            f"and {beside[-1] / alone:.2f} at the worst of {len(beside)}"
        )


def four():
    """Four sorts by multicast, one after another and all at once."""
    for size in ("12MB", "120MB"):
        generate("in.kv16", size)

        def sort(number):
            return cdcctl("sort", "in.kv16", "-o", f"sorted-{number}.kv16", *MULTICAST)

        def four_with(threads):
            with ThreadPoolExecutor(threads) as pool:
                return measured(lambda: (list(pool.map(sort, range(4))), 0))

        turns = [(four_with(1), four_with(4)) for _ in range(TURNS if size == "12MB" else 1)]
        alone, at_once = (sorted(costs)[len(costs) // 2] for costs in zip(*turns, strict=True))
        queued_s = sum(report["seconds"]["queued"] for report, _ in at_once.report)
        bound = cdcnet.connect().status()[1].memory_limit_bytes + INTERPRETER_BYTES
        print(
            f"  {size}: {at_once.seconds:.1f} s at once, and {queued_s:.0f} s in the queue; "
            f"{at_once.seconds / alone.seconds:.2f} times the sum of the times, and "
            f"{at_once.sent / alone.sent:.2f} of the bytes; "
            f"peak {at_once.peak_bytes / 1e6:.0f} MB of {bound / 1e6:.0f} MB"
        )


def again():
    """A put is killed when it has sent 80% of its bytes."""
    generate("in.kv16", "24MB")
    for transport in ("fanout", "multicast", "hub"):
        for r in (1, 3):
            put = [BIN / "cdcctl", "put", "in.kv16", "a", "--r", str(r), "--transport", transport]
            whole = measured(lambda put=put: run(put, stderr=subprocess.DEVNULL)).sent
            goal = sum(sent_by_host()) + KILLED_AT * whole
            with subprocess.Popen(put, stdout=subprocess.DEVNULL) as killed:
                while killed.poll() is None and sum(sent_by_host()) < goal:
                    time.sleep(0.002)
                killed.kill()
            rest = measured(lambda put=put: run(put, stderr=subprocess.DEVNULL)).sent
            assert (
                subprocess.check_output([BIN / "cdcctl", "get", "a"])
                == Path("in.kv16").read_bytes()
            )
            print(
                f"  {transport}, r = {r}: it sent {rest / whole:.0%} of {whole / 1e6:.0f} MB",
                flush=True,
            )


SLOW = ["--workers", "6", "--network", "shared"]
RACES = {
    "short": (short, ["--workers", "4", "--rate", "100gbit", "--memory", "1GB"]),
    "four": (four, [*SLOW, "--rate", "20mbit", "--memory", str(MEMORY_BYTES)]),
    "four-roomy": (four, [*SLOW, "--rate", "20mbit", "--memory", "4GB"]),
    "again": (again, [*SLOW, "--no-share"]),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("races", nargs="*", metavar="RACE", help=", ".join(RACES))
    parser.add_argument("--long", default="6GB", help="a size that takes about a minute to sort")
    arguments = parser.parse_args()
    for name in arguments.races or RACES:
        race, flags = RACES[name]
        if "CDCNET_LAB_NETWORK" in os.environ:
            race()
            continue
        print(f"{name}: {' '.join(flags)}", flush=True)
        inner = [sys.executable, Path(__file__).resolve(), ".", name]
        subprocess.run(
            [BIN / "cdcctl", "lab", *flags, "--", *inner],
            cwd=arguments.folder,
            env=os.environ | {"LONG_JOB_SIZE": arguments.long},
            check=True,
        )


if __name__ == "__main__":
    main()
