"""Many jobs with random faults: no wrong result, no hang, and nothing that grows.

MALLOC_ARENA_MAX=1 cdcctl lab --workers 6 --rate 400mbit --timeout 1.5 -- python tests/long/soak.py

With an arena for each thread, glibc keeps tens of MB of freed memory, which would look like a leak.
"""

import argparse
import faulthandler
import random
import sys
import tempfile
import threading
from collections import Counter
from pathlib import Path

import psutil

import cdcnet

sys.path[:0] = [str(Path(__file__).parents[1]), str(Path(__file__).parents[1] / "in_lab")]
import oracle
from harness import get, once_at, sort_bytes
from hosts import Faults

DESIGNS = [("uncoded", 1), ("lmya", 2), ("lmya", 3), ("kr", 3), ("flcd", 2), ("flcd", 3)]
HANG_S = 120
# Never killed, so that a leak has the whole run to show. The master is restarted only after that.
WITNESSES = (0, 5, 6)


def footprint(faults):
    """Memory in MB, descriptors and bytes on disk, of each witness."""
    facts = []
    for process in (psutil.Process(faults.pids[node]) for node in WITNESSES):
        words = process.cmdline()
        stored = Path(words[words.index("--data-dir") + 1]).rglob("*")
        # The records of jobs grow up to their limit.
        disk = sum(p.stat().st_size for p in stored if p.is_file() and p.parent.name != "jobs")
        facts.append((process.memory_info().rss // 10**6, process.num_fds(), disk))
    return facts


def one_job(cluster, faults, seeded, inputs, await_others=lambda: None):
    source, expected = seeded.choice(inputs)
    arguments = {
        "transport": seeded.choice(["fanout", "relay", "multicast", "hub"]),
        "schedule": seeded.choice(["pipelined", "pipelined", "staged", "serial"]),
    }
    if source != "cdc:soak":
        arguments["scheme"], arguments["r"] = seeded.choice(DESIGNS)
    kinds = seeded.choices(
        ["kill", "freeze", "partition"], [2, 1, 1], k=seeded.choice([0, 1, 1, 2])
    )
    victims = seeded.sample(range(1, 7), len(kinds))
    blows = [
        ("freeze" if kind == "kill" and node in WITNESSES else kind, node)
        for kind, node in zip(kinds, victims, strict=True)
    ]
    timer = threading.Timer(
        seeded.uniform(0, 0.15), lambda: [getattr(faults, kind)(node) for kind, node in blows]
    )
    output, report = sort_bytes(
        cluster,
        source,
        progress=once_at(
            seeded.choice(["place", "codegen"]) if source == inputs[0][0] else "codegen",
            timer.start,
        ),
        **arguments,
    )
    timer.join()
    await_others()
    assert output == expected, "a wrong result"
    faults.heal()
    return [kind for kind, _ in blows] + ["jobs that lost a worker"] * bool(report.lost_workers)


def beside_a_detached_job(cluster, faults, seeded, inputs):
    source, expected = seeded.choice(inputs[1:])
    output = Path(inputs[1][0]).with_name("detached.kv16")
    handle = cluster.sort(
        source, output, transport=seeded.choice(["fanout", "multicast"]), detach=True
    )
    happened = one_job(cluster, faults, seeded, inputs, handle.wait)
    assert output.read_bytes() == expected, "a wrong result"
    output.unlink()
    return [*happened, "detached jobs"]


def with_a_restart(cluster, faults, seeded, inputs):
    """The master is killed under an attached job and a detached one."""

    def restart():
        faults.kill(0)
        faults.undo.pop()()

    (source, expected), (other, _) = seeded.choice(inputs), seeded.choice(inputs)
    handle = cluster.sort(other, "cdc:resumed", detach=True)
    stage = seeded.choice(["codegen", "shuffle"])
    output, _ = sort_bytes(cluster, source, progress=once_at(stage, restart))
    handle.wait()
    assert output == get(cluster, "resumed") == expected, "a wrong result"
    faults.heal()
    return ["restarts of the master"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    cluster, seeded, counts = cdcnet.connect(), random.Random(arguments.seed), Counter()
    faults = Faults(cluster)
    with tempfile.TemporaryDirectory(dir=".") as shared, tempfile.TemporaryDirectory() as private:
        data = oracle.random_kv16(400_000, arguments.seed)
        paths = [Path(private, "in.kv16"), Path(shared, "in.kv16")]
        for path in paths:
            path.write_bytes(data)
        cluster.put(paths[0], "soak", scheme="flcd", r=3)
        inputs = [(source, oracle.sorted_kv16(data)) for source in (*paths, "cdc:soak")]
        footprints = []
        for job in range(1, arguments.jobs + 1):
            faulthandler.dump_traceback_later(HANG_S, exit=True)
            kind = seeded.choice([one_job, beside_a_detached_job])
            counts.update(kind(cluster, faults, seeded, inputs))
            if job % (arguments.jobs // 4) == 0:
                footprints.append(footprint(faults))
                print(
                    f"seed {arguments.seed}, job {job}: (MB, descriptors, disk) {footprints[-1]}",
                    flush=True,
                )
        for _ in range(arguments.jobs // 10):
            faulthandler.dump_traceback_later(HANG_S, exit=True)
            counts.update(with_a_restart(cluster, faults, seeded, inputs))
        assert not list(Path(shared).glob(".cdcnet-*")), "a staging folder is left"
    print(dict(counts))
    for (memory, descriptors, disk), last in zip(footprints[0], footprints[-1], strict=True):
        assert last[0] < 1.15 * memory and last[1] <= descriptors + 1 and last[2] == disk, "growth"


if __name__ == "__main__":
    main()
