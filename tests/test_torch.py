"""`ShuffledDataset` under real DataLoaders. test_frameworks.py has it on several ranks."""

import io
import json
import os
import subprocess
import sys
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cdcnet

import oracle
from harness import ROOT, exhaustive, require_modules
from storing import put_array

# These are about the number of cores, and about PyTorch's own use of itself.
pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*set_vital")

COUNT, SEED = 1003, 5


@pytest.fixture
def dataset_of(four):
    """PyTorch is imported only here, as every process of the run loads this file."""
    require_modules("torch", "torchdata")
    from cdcnet.torch import ShuffledDataset

    put_array(four.cluster, "rows", np.arange(COUNT).repeat(8).reshape(-1, 8), r=2)
    made = []

    def make(name="cdc:rows", **arguments):
        arguments = {"batch_size": 16, "seed": SEED, "peers": four.peers} | arguments
        made.append(ShuffledDataset(name, **arguments))
        return made[-1]

    yield make
    for dataset in made:
        dataset.close()


def loader_of(dataset, num_workers=0, **arguments):
    from torch.utils.data import DataLoader

    return DataLoader(dataset, batch_size=None, num_workers=num_workers, **arguments)


def stateful_loader_of(dataset, num_workers=0, **arguments):
    from torchdata.stateful_dataloader import StatefulDataLoader

    return StatefulDataLoader(dataset, batch_size=None, num_workers=num_workers, **arguments)


def saved_and_loaded(state):
    import torch

    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def numbers(batches):
    return [batch[:, 0].tolist() for batch in batches]


def expected(epoch, rank=0, world_size=1):
    part = oracle.parts_of(oracle.permutation(SEED + epoch, COUNT), world_size)[rank].tolist()
    return [part[start : start + 16] for start in range(0, len(part), 16)]


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        exhaustive({"num_workers": 1}),
        {"num_workers": 2},
        exhaustive({"num_workers": 2, "persistent_workers": True}),
        {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "spawn"},
    ],
    ids=str,
)
def test_each_epoch_has_its_order_with_any_workers(dataset_of, arguments):
    loader = loader_of(dataset := dataset_of(), **arguments)
    assert len(loader) == len(expected(0))
    assert [numbers(loader), numbers(islice(loader, 1)), numbers(loader)] == [
        expected(0),
        expected(1)[:1],
        expected(2),
    ]
    for epoch in (0, 0, 7):
        dataset.set_epoch(epoch)
        assert numbers(loader) == expected(epoch)


def test_it_keeps_its_version_and_takes_its_rank_from_torchrun(dataset_of, four, monkeypatch):
    first, second = dataset_of(local=False), dataset_of(rank=1, world_size=2, local=False)
    four.cluster.remove("rows")
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    ranks = [iter(loader_of(dataset, 1)) for dataset in (first, second)]
    assert list(map(numbers, ranks)) == [expected(0, rank, 2) for rank in range(2)]


def test_text_and_parquet_pass_through_workers_and_a_transform(dataset_of, four):
    Path("in.txt").write_text("".join(f"{n}\n" for n in range(COUNT)))
    pq.write_table(pa.table({"n": range(COUNT)}), "in.parquet")
    four.cluster.put("in.txt", "text", format="lines")
    four.cluster.put("in.parquet", "table")
    text = dataset_of("text", transform=lambda lines: list(map(int, lines)))
    assert list(loader_of(text, 2)) == expected(0)
    assert [batch["n"].to_pylist() for batch in loader_of(dataset_of("table"), 2)] == expected(0)


@pytest.mark.parametrize(
    "arguments",
    [
        exhaustive({}),
        exhaustive({"num_workers": 3}),
        {"num_workers": 2, "persistent_workers": True},
    ],
    ids=str,
)
def test_a_stateful_loader_resumes_again_and_again(dataset_of, arguments):
    state, seen = None, []
    for batches in (5, 0, 1, 57):
        loader = stateful_loader_of(dataset := dataset_of(), **arguments)
        if state:
            loader.load_state_dict(state)
        else:
            dataset.set_epoch(2)
        seen += numbers(islice(iter(loader), batches))
        state = saved_and_loaded(loader.state_dict())
    assert seen == expected(2)
    dataset.set_epoch(3)
    assert numbers(loader) == expected(3)


@pytest.mark.parametrize("num_workers", [0, 1])
def test_a_state_from_the_end_of_an_epoch_goes_on_with_the_next(dataset_of, num_workers):
    loader = stateful_loader_of(dataset_of(), num_workers)
    assert numbers(loader) == expected(0)
    resumed = stateful_loader_of(dataset := dataset_of(), num_workers)
    resumed.load_state_dict(loader.state_dict())
    dataset.set_epoch(1)
    assert numbers(resumed) == expected(1)


def by_step(loaders, batches=None):
    ranks = [numbers(islice(loader, batches)) for loader in loaders]
    return [sorted(chain(*step)) for step in zip(*ranks, strict=True)]


@pytest.mark.parametrize(("local", "num_workers"), [(True, 0), (False, 0), exhaustive(True, 2)])
def test_other_world_sizes_get_each_remaining_record_once(
    dataset_of, monkeypatch, local, num_workers
):
    monkeypatch.setattr("cdcnet.client.records.stored.is_spread", lambda *_: True)
    state, steps = None, []
    for ranks, batches in ((2, 7), (3, 4), (4, None)):
        terms = {"world_size": ranks, "batch_size": 24 // ranks, "local": local}
        datasets = [dataset_of(rank=n, **terms) for n in range(ranks)]
        loaders = [stateful_loader_of(dataset, num_workers) for dataset in datasets]
        for loader in loaders if state else ():
            loader.load_state_dict(state)
        steps += by_step(loaders, batches)
        state = saved_and_loaded(loaders[-1].state_dict())
    assert sorted(chain(*steps)) == list(range(COUNT))
    if local:
        orders = (oracle.permutation(SEED + epoch, COUNT) for epoch in (0, 1))
        runs = [sorted(order[at : at + 24]) for order in orders for at in range(0, COUNT, 24)]
        assert steps + by_step(loaders) == runs


def test_a_checkpoint_of_43ffa89_resumes_under_other_ranks(dataset_of):
    state = json.loads((ROOT / "tests/stores/43ffa89/dataset.json").read_text())
    state |= {"records": COUNT, "world_size": 2}
    parts = oracle.parts_of(oracle.permutation(SEED + 1, COUNT), 2)
    for ranks in (2, 3):
        datasets = [dataset_of(rank=n, world_size=ranks, batch_size=8) for n in range(ranks)]
        for dataset in datasets:
            dataset.load_state_dict(state)
        steps = by_step(datasets)
        assert sorted(chain(*steps)) == sorted(chain(*(part[24:] for part in parts)))
        assert ranks == 3 or steps[0] == sorted(chain(*(part[24:32] for part in parts)))


@pytest.mark.parametrize("num_workers", [0, 2])
def test_passes_go_on_counting_after_a_resume(dataset_of, num_workers):
    loader = stateful_loader_of(dataset_of(), num_workers)
    numbers(loader), numbers(loader)
    resumed = stateful_loader_of(dataset := dataset_of(), num_workers)
    resumed.load_state_dict(saved_and_loaded(loader.state_dict()))
    assert numbers(resumed) == expected(2) and numbers(loader_of(dataset, 3)) == expected(3)


def test_a_checkpoint_is_for_its_records_wherever_they_lie(dataset_of, four):
    rows = np.arange(COUNT).repeat(8).reshape(-1, 8)
    first = numbers(islice(dataset := dataset_of(), 3))
    state = saved_and_loaded(dataset.state_dict())
    four.cluster.put(rows, "renamed", scheme="lmya", r=3)
    for same in (dataset_of("renamed"), dataset_of(cdcnet.Records(rows))):
        same.load_state_dict(state)
        assert first + numbers(same) == expected(0)
    edited = rows.copy()
    edited[1, 1] = -1
    four.cluster.put(edited, "edited", r=2)
    backwards = cdcnet.Records(rows).select(slice(None, None, -1))
    for other in (
        dataset_of("edited"),
        dataset_of(cdcnet.Records(rows + 1)),
        dataset_of(backwards),
    ):
        with pytest.raises(cdcnet.InputError, match="other records"):
            other.load_state_dict(state)


def test_validation_keeps_the_order(dataset_of):
    ranks = [dataset_of(shuffle=False, rank=rank, world_size=2) for rank in range(2)]
    for _ in range(2):
        steps = zip(*map(numbers, ranks), strict=True)
        assert [n for step in steps for batch in step for n in batch] == list(range(COUNT))


def test_a_sampler_deals_as_the_dataset_does_and_resumes(dataset_of, four):
    from torchdata.stateful_dataloader import StatefulDataLoader

    def sampled():
        sampler = cdcnet.torch.Sampler(records, batch_size=16, seed=SEED)
        return StatefulDataLoader(records, batch_sampler=sampler, num_workers=2)

    records = cdcnet.Records("cdc:rows", peers=four.peers)
    first = numbers(loader := sampled()) + numbers(islice(loader, 5))
    (resumed := sampled()).load_state_dict(saved_and_loaded(loader.state_dict()))
    assert first + numbers(resumed) + numbers(resumed) == expected(0) + expected(1) + expected(2)


def train_as_rank(rank, dataset):
    """The ranks make different numbers of passes, so they must not count each other's."""
    os.environ |= {"RANK": str(rank), "WORLD_SIZE": "2"}
    loader = loader_of(dataset, 1, multiprocessing_context="fork")
    for epoch in range(1 + 2 * rank):
        assert numbers(loader) == expected(epoch, rank, 2)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_one_dataset_serves_ranks_that_are_spawned(dataset_of, method):
    from torch.multiprocessing import start_processes

    start_processes(train_as_rank, (dataset := dataset_of(local=False),), 2, start_method=method)
    assert numbers(dataset) == expected(0)


def test_its_own_state_resumes_under_other_workers(dataset_of):
    dataset = dataset_of()
    dataset.set_epoch(3)
    first = numbers(islice(dataset, 10))
    resumed = dataset_of()
    resumed.load_state_dict(saved_and_loaded(dataset.state_dict()))
    loader = loader_of(resumed, 2)
    assert first + numbers(loader) == expected(3) and numbers(loader) == expected(4)


def test_bad_input_is_refused(dataset_of):
    for wrong in ({"batch_size": 0}, {"seed": -1}, {"transform": 3}, {"rank": 0}, {"name": "none"}):
        with pytest.raises(cdcnet.InputError):
            dataset_of(**wrong)
    dataset = dataset_of()
    with pytest.raises(cdcnet.InputError, match="no state of a ShuffledDataset"):
        dataset.load_state_dict({"epoch": 1})
    with pytest.raises(cdcnet.InputError, match="seed 6, and this dataset has 1,003 and seed 5"):
        dataset.load_state_dict(dataset_of(seed=6).state_dict())
    with pytest.raises(cdcnet.InputError, match=r"cdcnet\.Records"):
        dataset_of(np.arange(3))


def test_torch_is_imported_only_when_it_is_used():
    code = "import cdcnet, sys; assert 'torch' not in sys.modules; sys.modules['torch'] = None\n"
    done = subprocess.run([sys.executable, "-c", code + "import cdcnet.torch"], capture_output=True)
    assert b"pip install 'cdcnet[torch]'" in done.stderr
