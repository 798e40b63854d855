"""Ranks on the lab's hosts: what they send, and real DDP."""

import multiprocessing
import os
import pickle
import re
import runpy
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch._dynamo  # An optimizer imports this, which would take each rank seconds.
from torch import distributed, nn
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

import cdcnet
from cdcnet.torch import ShuffledDataset

import oracle
from forked import enter_network_of
from harness import ROOT, eventually, exhaustive
from hosts import sent_bytes

FORK = multiprocessing.get_context("fork")
NOBODY = 65534
COUNT, WIDTH, BATCH_SIZE, EPOCHS = 6001, 512, 200, 2
ROWS = np.random.default_rng(0).integers(0, 1 << 32, (COUNT, WIDTH), np.uint32)
ROWS[:, 0] = range(COUNT)  # The rest does not compress, so the array's size is Z.


@pytest.fixture(scope="module", autouse=True)
def _stored(cluster):
    cluster.put(ROWS, "rows", r=2)


def start_on(hosts, work):
    """Calls `work` with each rank, in a process on that rank's host."""

    def run(rank):
        os.setpgid(0, 0)
        enter_network_of(hosts[rank])
        work(rank)

    processes = [FORK.Process(target=run, args=(rank,)) for rank in range(len(hosts))]
    for process in processes:
        process.start()
    return processes


def finish(processes):
    for process in processes:
        process.join(120)
    assert [process.exitcode for process in processes] == [0] * len(processes)


def join_group(meeting, rank, world_size):
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{meeting}", world_size=world_size, rank=rank)


@pytest.mark.parametrize(
    "hosts", [[4, 1, 6, 2, 5, 3], exhaustive([5, 2, 2, 5, 1, 1, 3, 3, 4, 6, 4, 6])], ids=str
)
def test_an_epoch_sends_next_to_nothing_where_the_group_tells_the_hosts(cluster, hosts):
    def read(rank):
        join_group(Path("meeting").absolute(), rank, len(hosts))
        all_ready.wait(120), all_ready.wait(120)
        loader = DataLoader(ShuffledDataset("cdc:rows", batch_size=32), None, num_workers=1)
        np.save(f"seen-{rank}", np.concatenate([batch.numpy() for batch in loader]))
        all_ready.wait(120)

    all_ready = FORK.Barrier(len(hosts) + 1)
    ranks = start_on(hosts, read)
    all_ready.wait(120)
    before = sent_bytes()
    all_ready.wait(120), all_ready.wait(120)
    assert sent_bytes() - before < 0.02 * ROWS.nbytes  # Most is the links' setting up.
    finish(ranks)
    seen = np.concatenate([np.load(f"seen-{rank}.npy") for rank in range(len(hosts))])
    assert np.array_equal(seen[seen[:, 0].argsort()], ROWS)


def test_a_holders_host_reads_without_the_network_as_any_user(cluster):
    cluster.sort("cdc:rows", "cdc:sorted", parts=3)  # Its files are large, and in the same order.
    parts = cluster.parts("sorted")
    held, host = slice(0, parts[0].records), parts[0].holders[0]
    # Another user might not be able to import what these need.
    list(cluster.read("sorted", 0)), cdcnet.Records("cdc:sorted").close()

    def read(_):
        if Path("/proc/self/uid_map").read_text().split()[2] != "1":  # It has more than one user.
            os.setuid(NOBODY)
        assert np.array_equal(np.concatenate(list(cluster.read("sorted", 0))), ROWS[held])
        assert np.array_equal(cdcnet.Records("cdc:sorted", peers=cluster)[held], ROWS[held])

    before = sent_bytes()
    finish(start_on([host], read))
    assert sent_bytes() - before < 0.02 * ROWS.nbytes


class Training:
    """A run under DDP. It saves a checkpoint after every step, and logs its batches with it."""

    def __init__(self, name, hosts, pause_at=None):
        self.folder = Path(name)
        self.folder.mkdir(exist_ok=True)
        self.world_size, self.pause_at = len(hosts), pause_at
        self.paused, self.go_on = FORK.Barrier(len(hosts) + 1), FORK.Event()
        self.meeting = self.folder.absolute() / f"meeting-{os.urandom(4).hex()}"
        self.processes = start_on(hosts, self._train)

    def kill(self):
        for process in self.processes:
            os.killpg(process.pid, signal.SIGKILL)

    def results(self):
        """Each rank's weights, and the records that it had in each epoch."""
        finish(self.processes)
        saved = [self._load(rank) for rank in range(self.world_size)]
        return [one["model"]["module.weight"].tolist() for one in saved], [s["seen"] for s in saved]

    def _load(self, rank):
        path = self.folder / f"rank-{rank}"
        return pickle.loads(path.read_bytes()) if path.exists() else None

    def _train(self, rank):
        join_group(self.meeting, rank, self.world_size)
        torch.manual_seed(0)
        model = nn.parallel.DistributedDataParallel(nn.Linear(8, 1, bias=False))
        optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
        dataset = ShuffledDataset("cdc:rows", batch_size=BATCH_SIZE, seed=10)
        loader = StatefulDataLoader(dataset, batch_size=None, num_workers=2)
        stateful = {"model": model, "optimizer": optimizer, "loader": loader}
        saved = self._load(rank) or {"epoch": 0, "seen": [[] for _ in range(EPOCHS)]}
        for name in stateful.keys() & saved.keys():
            stateful[name].load_state_dict(saved[name])
        for epoch in range(saved["epoch"], EPOCHS):
            dataset.set_epoch(epoch)
            for step, batch in enumerate(loader):
                values = torch.tensor(batch.numpy()[:, 1:10] / 2**32).float()
                optimizer.zero_grad()
                nn.functional.mse_loss(model(values[:, :8]), values[:, 8:]).backward()
                optimizer.step()
                numbers = batch.numpy()[:, 0].tolist()
                assert np.array_equal(batch.numpy(), ROWS[numbers])
                saved["seen"][epoch] += numbers
                saved |= {name: one.state_dict() for name, one in stateful.items()}
                (self.folder / f"rank-{rank}").write_bytes(pickle.dumps(saved | {"epoch": epoch}))
                if (epoch, step) == self.pause_at:
                    self.paused.wait(120)
                    self.go_on.wait(120)


def test_ddp_gets_the_permutations_whatever_is_killed_in_mid_epoch(cluster, faults):
    hosts = [2, 6, 2]
    weights, seen = whole = Training("whole", hosts).results()
    for epoch in range(EPOCHS):
        firsts = [n for rank in seen for n in rank[epoch][:BATCH_SIZE]]
        assert sorted(firsts) == sorted(oracle.permutation(10 + epoch, COUNT)[: 3 * BATCH_SIZE])
        assert sorted(n for rank in seen for n in rank[epoch]) == list(range(COUNT))
    assert weights == [weights[0]] * 3

    killed = Training("resumed", hosts, pause_at=(0, 4))
    killed.paused.wait(120)
    killed.kill()
    bereft = Training("resumed", hosts, pause_at=(1, 2))
    bereft.paused.wait(120)
    faults.kill(2)
    eventually(lambda: cluster.status()[2].state == "down")
    bereft.go_on.set()
    assert bereft.results() == whole


def test_the_digits_example_learns(capfd):
    example, hosts = ROOT / "examples/digits", [1, 2]
    runpy.run_path(example / "store.py")

    def train(rank):
        # This is what torchrun would set.
        os.environ |= {"MASTER_ADDR": "10.77.0.2", "MASTER_PORT": "29500", "RANK": str(rank)}
        os.environ |= {"WORLD_SIZE": str(len(hosts)), "GLOO_SOCKET_IFNAME": "eth0"}
        torch.set_num_threads(1)
        sys.argv = ["train.py", "--epochs", "3"]
        runpy.run_path(example / "train.py", run_name="__main__")

    finish(start_on(hosts, train))
    right = re.findall(r"epoch \d: (\d+) of 1797 digits right", capfd.readouterr().out)
    assert len(right) == 3 and int(right[-1]) > 1600 and Path("digits.pt").exists()
