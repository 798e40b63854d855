"""What an epoch costs, and whether ranks wait for it: training.py FOLDER [RACE...]

Each race starts a lab with no shared folder, on one `shared` link, and has a rank on every worker's
host. Bytes are the kernel's, of all hosts, in units of Z: the data's size under `zstd -1`. It needs
the `peers` and `torch` extras, and the command zstd.
"""

import argparse
import ctypes
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from meter import measured
from tables import BIN, lineitem
from torch.utils.data import DataLoader

import cdcnet
from cdcnet.torch import ShuffledDataset

BATCH_SIZE, TURNS, EPOCHS = 64, 3, 10
LINEITEM_ROWS = 6_000_000  # It has about so many at scale 1.
IMAGE = (3, 32, 32)
_CLONE_NEWNET = 0x40000000


def images(rows):
    """They are random, so they do not compress, as JPEGs would not."""
    if not (path := Path(f"images-{rows}.npy")).exists():
        array = np.lib.format.open_memmap(path, "w+", np.uint8, (rows, *IMAGE))
        for start in range(0, rows, 10_000):
            some = array[start : start + 10_000]
            some[:] = np.random.default_rng(start).integers(0, 256, some.shape, np.uint8)
    return path


def tokens(rows):
    if not (path := Path(f"tokens-{rows}.npy")).exists():
        np.save(path, np.random.default_rng(0).integers(0, 50_000, (rows, 128), np.uint16))
    return path


def table(rows, kind="csv"):
    return lineitem(Path(), kind, rows / LINEITEM_ROWS)


def size_under_zstd(path):
    return int(subprocess.check_output(["sh", "-c", 'zstd -1 -c "$0" | wc -c', path]))


def put(source, r):
    coded = {"scheme": "flcd", "r": r, "transport": "multicast"}
    return cdcnet.connect().put(source, "set", **coded if r > 1 else {"scheme": "uncoded"})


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


def workers():
    return len(cdcnet.connect().status()) - 1


def read_epoch(seed, world_size, rank):
    terms = {"seed": seed, "rank": rank, "world_size": world_size, "batch_size": BATCH_SIZE}
    return sum(map(len, cdcnet.connect().epoch("set", **terms)))


def train(epochs, step_s, world_size, rank):
    """Returns each epoch's seconds in all, and those that were not spent in the steps."""
    dataset = ShuffledDataset("set", batch_size=BATCH_SIZE, rank=rank, world_size=world_size)
    loader, times = DataLoader(dataset, batch_size=None), []
    for epoch in range(epochs):
        began, in_steps = time.perf_counter(), 0
        dataset.set_epoch(epoch)
        for _ in loader:
            step_began = time.perf_counter()
            time.sleep(step_s)  # It stands for an accelerator, which leaves the processor free.
            in_steps += time.perf_counter() - step_began
        times.append((seconds := time.perf_counter() - began, seconds - in_steps))
    dataset.close()
    return times


def traffic(values_of_r, rows):
    """One epoch, with all that its ranks send to ask for it and to read it."""
    ranks = workers()
    for source in (tokens(8 * rows), images(rows), table(24 * rows)):
        z = size_under_zstd(source)
        for r in values_of_r:
            put(source, r)
            load = float(cdcnet.design("flcd", ranks, r).load)
            costs = [
                measured(lambda seed=seed: (on_hosts(partial(read_epoch, seed, ranks), ranks), 0))
                for seed in range(TURNS)
            ]
            sent = [cost.sent / z for cost in costs]
            print(
                f"  {source}, Z = {z / 1e6:.0f} MB, r = {r}: {median(sent):.3f} Z = "
                f"{median(sent) / load:.2f} L·Z, and the first {sent[0]:.3f} Z; "
                f"{median(cost.seconds for cost in costs):.1f} s",
                flush=True,
            )


def ten_epochs(rows):
    """The put and ten epochs, read as fast as they come."""
    ranks = workers()

    def work(source, r):
        put(source, r)
        return on_hosts(partial(train, EPOCHS, 0, ranks), ranks), 0

    for source in (tokens(2 * rows), table(12 * rows)):
        z = size_under_zstd(source)
        coded, uncoded = costs = [measured(partial(work, source, r)) for r in (8, 1)]
        print(
            f"  {source}, Z = {z / 1e6:.0f} MB: {uncoded.seconds / coded.seconds:.1f} times as fast"
        )
        for name, cost in zip(("flcd, r = 8", "uncoded"), costs, strict=True):
            print(
                f"    {name:12} {cost.seconds:.1f} s, {cost.cpu_s:.0f} s of CPU, "
                f"{cost.sent / z:.2f} Z",
                flush=True,
            )


def waiting(rows):
    """The steps of an epoch take half as long again as a shuffle on its own does."""
    ranks = workers()
    put(images(rows), 4)
    shuffle_s = measured(lambda: (on_hosts(partial(read_epoch, 99, ranks), ranks), 0)).seconds
    step_s = 1.5 * shuffle_s / (rows / ranks / BATCH_SIZE)
    times = np.array(on_hosts(partial(train, 5, step_s, ranks), ranks))
    total, waited = times[:, 1:].sum(axis=1).T
    print(
        f"  a shuffle takes {shuffle_s:.1f} s, and a step {1000 * step_s:.0f} ms; after the first "
        f"epoch, ranks wait {np.mean(waited / total):.1%} of the time, and the worst "
        f"{max(waited / total):.1%}"
    )


class MappedRows:
    def __init__(self, path):
        self._array = np.load(path, mmap_mode="c")

    def __len__(self):
        return len(self._array)

    def __getitem__(self, index):
        return self._array[index]


def records_a_second(loader):
    began = time.perf_counter()
    return sum(map(len, loader)) / (time.perf_counter() - began)


def await_jobs():
    """Reading is timed with no shuffle beside it."""
    cluster = cdcnet.connect()
    while any(job.state in ("queued", "running") for job in cluster.jobs()):
        time.sleep(0.1)


def race_new_epochs(source, _):
    """Each epoch is read for the first time, so its holder has yet to check it."""
    theirs, turns = DataLoader(MappedRows(source), BATCH_SIZE, shuffle=True), []
    for seed in range(TURNS):
        ours = cdcnet.connect().epoch("set", seed=seed, rank=0, world_size=1, batch_size=BATCH_SIZE)
        time.sleep(0.5)  # Its job has then been queued.
        await_jobs()
        turns.append([records_a_second(theirs), records_a_second(ours)][::-1])
    return np.median(turns, axis=0)


def race_loaders(source, num_workers, _):
    """Ours reads one epoch again, as a new one would start the shuffle of the next."""
    dataset = ShuffledDataset("set", batch_size=BATCH_SIZE)
    loaders = [
        DataLoader(dataset, batch_size=None, num_workers=num_workers),
        DataLoader(MappedRows(source), BATCH_SIZE, shuffle=True, num_workers=num_workers),
    ]
    for loader in loaders:
        records_a_second(loader)
    await_jobs()
    turns = [list(map(records_a_second, loaders)) for _ in range(2 * TURNS - 1)]
    return np.median(turns, axis=0)


def local(rows):
    """One rank reads its part, against a DataLoader that shuffles a memory-mapped copy."""
    np.save("large.npy", np.random.default_rng(0).integers(0, 256, (rows // 20, 3, 224, 224), "u1"))
    for source in (tokens(2 * rows), images(2 * rows), "large.npy"):
        put(source, 2)
        print(f"  rows of {np.load(source, mmap_mode='r')[0].nbytes:,} bytes")
        for name, race in {
            "cluster.epoch": partial(race_new_epochs, source),
            "DataLoader": partial(race_loaders, source, 0),
            "the same, 2 workers": partial(race_loaders, source, 2),
        }.items():
            ((ours, theirs),) = on_hosts(race, 1)
            print(
                f"    {name:20} {ours:,.0f} a second against {theirs:,.0f}, or "
                f"{ours / theirs:.2f} times",
                flush=True,
            )


_READ_AND_PRINT_PEAK = """
import pathlib, cdcnet
for batch in cdcnet.connect().epoch("set", seed=1, rank=0, world_size=1, batch_size=64):
    pass
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


def memory(rows):
    """The peak of a process that reads a whole epoch, on a worker's host and on the master's."""
    for size in (rows, 10 * rows):
        for source in (images(size // 2), table(12 * size), table(12 * size, "parquet")):
            put(source, 2)
            read = [sys.executable, "-c", _READ_AND_PRINT_PEAK]
            near, far = (
                int(subprocess.check_output(["ip", "netns", "exec", f"node{node}", *read])) / 1e3
                for node in (1, 0)
            )
            print(
                f"  {source}, {source.stat().st_size / 1e6:.0f} MB: {near:.0f} MB beside a "
                f"worker, and {far:.0f} MB on another host",
                flush=True,
            )


RACES = {  # Each has its workers and its rate.
    "traffic-8": (partial(traffic, [4]), 8, "100mbit"),
    "traffic-16": (partial(traffic, [8, 7]), 16, "100mbit"),
    "ten-epochs": (ten_epochs, 16, "10mbit"),
    "waiting": (waiting, 8, "100mbit"),
    "local": (local, 3, "10gbit"),
    "memory": (memory, 3, "10gbit"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("races", nargs="*", metavar="RACE", help=", ".join(RACES))
    parser.add_argument("--rows", type=int, default=50_000, help="Of images. Default: 50,000.")
    parser.add_argument("--memory", help="Of each worker. Default: as the lab has it.")
    options = parser.parse_intermixed_args()
    for name in options.races or RACES:
        race, count, rate = RACES[name]
        if "CDCNET_LAB_NETWORK" in os.environ:
            race(options.rows)
            continue
        print(f"{name}: {count} workers, {rate}", flush=True)
        lab = ["--workers", str(count), "--network", "shared", "--rate", rate, "--no-share"]
        lab += ["--memory", options.memory] if options.memory else []
        inner = [sys.executable, Path(__file__).resolve(), ".", name, "--rows", str(options.rows)]
        subprocess.run([BIN / "cdcctl", "lab", *lab, "--", *inner], cwd=options.folder, check=True)


if __name__ == "__main__":
    main()
