"""What an epoch costs on a cluster: training.py FOLDER [RACE...]

Each race starts a lab with no shared folder, on a `switched` network, and stores its sets with
r = 2. Bytes are the kernel's, of all hosts, in units of Z: the data's size under `zstd -1`. It
needs the `torch` and `parquet` extras, and the command zstd. loaders.py races other loaders.
"""

import argparse
import ctypes
import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from loaders import made
from meter import measured
from tables import BIN
from torch.utils.data import DataLoader

import cdcnet
from cdcnet.torch import ShuffledDataset

BATCH_SIZE, TURNS = 32, 3
_CLONE_NEWNET = 0x40000000


def size_under_zstd(path):
    return int(subprocess.check_output(["sh", "-c", 'zstd -1 -c "$0" | wc -c', path]))


def _on_host(node, work, rank):
    with open(f"/run/netns/node{node}") as namespace:
        if ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(f"cannot enter the network of node {node}")
    return work(rank)


def on_hosts(work, world_size):
    """Returns what `work` gives for each rank. The ranks are in the reverse order of the hosts."""
    with ProcessPoolExecutor(world_size, multiprocessing.get_context("fork")) as pool:
        ranks = [pool.submit(_on_host, world_size - n, work, n) for n in range(world_size)]
        return [rank.result() for rank in ranks]


def read_epoch(seed, world_size, local, rank):
    terms = {"rank": rank, "world_size": world_size, "hosts": range(world_size, 0, -1)}
    return sum(
        map(len, ShuffledDataset("set", batch_size=BATCH_SIZE, seed=seed, local=local, **terms))
    )


def traffic():
    """Each epoch is of new processes, so it has all that they send to open the dataset."""
    cluster = cdcnet.connect()
    ranks = len(cluster.status()) - 1

    def epoch(seed, local=True):
        return measured(lambda: (on_hosts(partial(read_epoch, seed, ranks, local), ranks), 0))

    for source in map(made, ("256B", "3kB", "150kB", "text", "images")):
        z, stored = size_under_zstd(source), cluster.put(source, "set", r=2)
        sent, parts = [epoch(seed).sent / z for seed in range(TURNS)], epoch(0, local=False)
        print(
            f"  {source}, Z = {z / 1e6:.0f} MB, put in {stored.seconds.wall:.1f} s: "
            f"{median(sent):.2%} of Z, the first {sent[0]:.2%}; local=False {parts.sent / z:.0%}",
            flush=True,
        )


def cpu_by_workers(name, times, _):
    def cpu_s(workers):
        loader = DataLoader(dataset, batch_size=None, num_workers=workers, collate_fn=as_it_is)
        return measured(lambda: (sum(1 for _ in loader), 0)).cpu_s

    warnings.filterwarnings("ignore", "This DataLoader will create")
    as_it_is = None if name.endswith(".npy") else lambda batch: batch
    dataset = ShuffledDataset(cdcnet.Records(["cdc:set"] * times), batch_size=64)
    return np.median([[cpu_s(1), cpu_s(8)] for _ in range(TURNS)], axis=0)


def workers():
    """The CPU of all processes for an epoch of a set that the host holds, and of five times it."""
    for source in map(made, ("3kB", "150kB", "text", "images")):
        cdcnet.connect().put(source, "set")
        for times in (1, 5):
            ((one, eight),) = on_hosts(partial(cpu_by_workers, source.name, times), 1)
            print(f"  {times} of {source}: {one:.2f} s with one, {eight / one:.2f} times with 8")


_FIRST_BATCHES = """
import itertools, pathlib, sys, time
import cdcnet.torch
def peak():
    return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
source, batches, before, began = sys.argv[1], int(sys.argv[2]), peak(), time.perf_counter()
dataset = cdcnet.torch.ShuffledDataset(cdcnet.Records(source), batch_size=32, rank=0, world_size=8)
dataset.load_state_dict(dataset.state_dict() | {"batches": batches})
next(each := iter(dataset))
seconds = time.perf_counter() - began
sum(1 for _ in itertools.islice(each, 70_000))
print(f"{seconds:.1f} s, {peak():.0f} MB after 70,000 batches, of which imports {before:.0f} MB")
"""


def large():
    """100 million records, for one of 8 ranks. The resumed run has had three quarters of them."""
    count = 100_000_000
    np.save("large.npy", np.arange(count))
    Path("large.txt").write_bytes(np.frombuffer(b"some words\n" * count, np.uint8))
    for source in ("large.npy", "large.txt", "cdc:npy", "cdc:txt"):
        if source.startswith("cdc:"):
            cdcnet.connect().put(f"large.{source[4:]}", source, r=2)
        for name, batches in (("the first time", 0), ("resumed", count // 256 * 3 // 4)):
            print(f"  {source}, {name}: ", end="", flush=True)
            read = [sys.executable, "-c", _FIRST_BATCHES, source, str(batches)]
            subprocess.run(["ip", "netns", "exec", "node1", *read], check=True)


RACES = {
    "traffic-8": (traffic, 8),
    "traffic-16": (traffic, 16),
    "workers": (workers, 2),
    "large": (large, 8),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("races", nargs="*", metavar="RACE", help=", ".join(RACES))
    options = parser.parse_args()
    for name in options.races or RACES:
        race, count = RACES[name]
        if "CDCNET_LAB_NETWORK" in os.environ:
            race()
            continue
        print(f"{name}: {count} workers", flush=True)
        lab = ["--workers", str(count), "--network", "switched", "--rate", "10gbit", "--no-share"]
        inner = [sys.executable, Path(__file__).resolve(), ".", name]
        subprocess.run([BIN / "cdcctl", "lab", *lab, "--", *inner], cwd=options.folder, check=True)


if __name__ == "__main__":
    main()
