"""The MPI peer: one Alltoallv and numpy, on the lab's hosts.

    cdcctl lab --workers 16 -- python bench/mpi_sort.py input.kv16

Like `cdcctl bench`, it reads a shared kv16 file, sorts it stably, checks the result and drops it.
Starting the ranks and connecting them is not timed, as cdcnet's daemons are already up too.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

RECORD = np.dtype("V20")
SLICE_RECORDS = 50_000  # fits the cache, which more than doubles the speed of partitioning

# mpirun calls this in place of ssh. Its own host name keeps a rank from using shared memory.
AGENT = """#!/bin/sh
host=$1; shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
"""


def keys_of(records):
    return records.view("<u2")[::10]


def checksum(records):
    return int(records.view("<u4").sum(dtype=np.uint64))


def partition(path, first, count, workers):
    """Keys are uniform, so equal ranges need no sample. Returns records, counts and checksum."""
    owner_of = (np.arange(1 << 16) * workers >> 16).astype(np.uint8)
    pieces, total = [[] for _ in range(workers)], 0
    with open(path, "rb") as file:
        file.seek(first * RECORD.itemsize)
        for start in range(0, count, SLICE_RECORDS):
            records = np.fromfile(file, RECORD, min(SLICE_RECORDS, count - start))
            total += checksum(records)
            owners = owner_of.take(keys_of(records))
            ordered = records.take(np.argsort(owners, kind="stable"))
            ends = np.bincount(owners, minlength=workers).cumsum()
            for owner, piece in enumerate(np.split(ordered, ends[:-1])):
                pieces[owner].append(piece)
    counts = np.array([sum(map(len, owned)) for owned in pieces])
    return np.concatenate([piece for owned in pieces for piece in owned]), counts, total


def sort_once(world, path):
    from mpi4py import MPI

    records = os.path.getsize(path) // RECORD.itemsize
    first, end = (records * rank // world.size for rank in (world.rank, world.rank + 1))
    world.Barrier()
    marks = [MPI.Wtime()]
    outgoing, sent, before = partition(path, first, end - first, world.size)
    marks.append(MPI.Wtime())
    received = np.empty_like(sent)
    world.Alltoall(sent, received)
    incoming = np.empty(received.sum(), RECORD)
    size = RECORD.itemsize
    world.Alltoallv(
        [outgoing.view(np.uint8), sent * size], [incoming.view(np.uint8), received * size]
    )
    marks.append(MPI.Wtime())
    # The send buffer's pages are already mapped, so the result goes there where it fits.
    result = (
        outgoing[: len(incoming)] if len(incoming) <= len(outgoing) else np.empty_like(incoming)
    )
    incoming.take(np.argsort(keys_of(incoming), kind="stable"), out=result, mode="clip")
    keys = keys_of(result)
    ordered = bool((keys[:-1] <= keys[1:]).all())
    facts = world.allgather((len(result), checksum(result) - before, ordered))
    marks.append(MPI.Wtime())
    counts, drifts, in_order = zip(*facts, strict=True)
    if sum(counts) != records or sum(drifts) or not all(in_order):
        raise SystemExit("the result is wrong")
    times = np.max(world.allgather([*np.diff(marks), marks[-1] - marks[0]]), axis=0)
    return dict(zip(("map", "shuffle", "sort", "total"), times.round(2).tolist(), strict=True))


def run_rank(arguments):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    world.alltoall([0] * world.size)
    runs = [sort_once(world, arguments.input) for _ in range(arguments.repeats)]
    if world.rank == 0:
        print(json.dumps({"total": median(run["total"] for run in runs), "runs": runs}))


def launch(arguments):
    if "CDCNET_LAB_NETWORK" not in os.environ:
        raise SystemExit("run this inside `cdcctl lab`")
    workers = len(Path(os.environ["CDCNET_PEERS"]).read_text().split()) - 1
    hosts = [f"node{node}" for node in range(1, workers + 1)]
    for host in hosts:
        # A route's congestion control applies to sockets that do not choose their own.
        route = f"route replace 10.77.0.0/16 dev eth0 congctl {arguments.congestion}"
        subprocess.run(["ip", "-netns", host, *route.split()], check=True)
    with tempfile.TemporaryDirectory() as folder:
        agent = Path(folder, "agent")
        agent.write_text(AGENT)
        agent.chmod(0o700)
        settings = {
            "plm_rsh_agent": agent,
            "plm_rsh_no_tree_spawn": 1,
            "orte_tmpdir_base": folder,
            "pml": "ob1",
            "btl": "tcp,self",
            "btl_tcp_if_include": "eth0",
            "oob_tcp_if_include": "eth0",
            "mpi_yield_when_idle": 1,
            "coll_tuned_use_dynamic_rules": 1,
            "coll_tuned_alltoallv_algorithm": {"linear": 1, "pairwise": 2}[arguments.algorithm],
        }
        command = ["mpirun", "--allow-run-as-root", "--bind-to", "none", "--host", ",".join(hosts)]
        command += [
            word for name, value in settings.items() for word in ("--mca", name, str(value))
        ]
        command += [
            "-x",
            "OPENBLAS_NUM_THREADS=1",
            sys.executable,
            os.path.abspath(__file__),
            "--rank",
        ]
        return subprocess.run(command + sys.argv[1:], check=False).returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("input")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--congestion", default="cubic")
    parser.add_argument("--algorithm", choices=["linear", "pairwise"], default="pairwise")
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    parsed = parser.parse_args()
    sys.exit(run_rank(parsed) if parsed.rank else launch(parsed))
