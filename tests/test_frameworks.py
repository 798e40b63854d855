"""Several ranks in a process group, and the real Accelerate, transformers and Lightning."""

from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from manual_examples import with_example

import cdcnet

import oracle
from harness import exhaustive, require_modules
from ranks import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore")  # The frameworks have much advice.

COUNT, SEED, SIZE = 101, 3, 5  # The last step has one record for two ranks.


@pytest.fixture(autouse=True)
def _stored(four, monkeypatch):
    require_modules("torch", "torchdata")
    import_module("cdcnet.torch"), import_module("torch._dynamo")
    monkeypatch.setenv("CDCNET_PEERS", str(four.peers))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    four.cluster.put(np.arange(COUNT), "numbers", r=2)
    # A set so small has long stretches, but these tests are about what local dealing needs.
    monkeypatch.setattr("cdcnet.client.records.stored.is_spread", lambda *_: True)


def imported(name):
    """It is done before the ranks are forked, as it takes seconds."""
    require_modules(name)
    return import_module(name)


def dataset_of(name="cdc:numbers", **arguments):
    return cdcnet.torch.ShuffledDataset(name, **{"batch_size": SIZE, "seed": SEED} | arguments)


def loader_of(dataset, **arguments):
    from torch.utils.data import DataLoader

    return DataLoader(dataset, **{"batch_size": None} | arguments)


def join_group():
    imported("torch").distributed.init_process_group("gloo")


def lists(batches):
    return [batch.tolist() for batch in batches]


def steps_of(ranks):
    for rank in ranks:
        assert isinstance(rank, list), rank
    return [sorted(n for batch in step for n in batch) for step in zip(*ranks, strict=True)]


def expected(*epochs):
    """The last step borrows a record, so that each rank has one."""
    orders = (oracle.permutation(SEED + epoch, COUNT) for epoch in epochs)
    return [sorted(step) for order in orders for step in np.split(order, [*range(10, 91, 10), 99])]


def test_loader_workers_find_the_hosts_of_a_group_that_came_after_the_dataset():
    dataset = dataset_of()

    def work(rank):
        join_group()
        loader = loader_of(dataset, num_workers=2)
        return lists([*loader, *loader])

    assert steps_of(on_ranks(2, work)) == expected(0, 1)


def test_ranks_may_draw_from_two_datasets_in_different_orders(four):
    def work(rank):
        join_group()
        drawn = {}
        for name in ("numbers", "other")[:: 1 - 2 * rank]:
            drawn[name] = lists(dataset_of(name))
            imported("torch").distributed.barrier()
        return drawn["numbers"] + drawn["other"]

    four.cluster.put(np.arange(COUNT), "other")
    assert steps_of(on_ranks(2, work)) == expected(0, 0)


@pytest.mark.parametrize("term", ["seed", "version", "hosts"])
def test_ranks_that_disagree_get_an_error(four, term):
    def work(rank):
        join_group()
        other = {"seed": {"seed": rank}, "hosts": {"hosts": [1, 2 + rank]}}.get(term, {})
        dataset = dataset_of(versions[rank * (term == "version")], **other)
        imported("torch").distributed.barrier()
        return lists(dataset)

    versions = [cdcnet.Records("cdc:numbers")]
    four.cluster.put(-np.arange(COUNT), "numbers")
    versions.append(cdcnet.Records("cdc:numbers"))
    for error in on_ranks(2, work):
        assert f"disagrees on the {term} of cdc:numbers" in error


def test_a_rank_that_never_opens_the_dataset_is_named():
    def work(rank):
        join_group()
        return rank or lists(dataset_of(timeout=0.2))

    assert "rank 1 of 2 has not opened cdc:numbers" in on_ranks(2, work)[0]


def test_accelerate_gives_each_record_once_or_is_told_what_does():
    accelerate, records = imported("accelerate"), cdcnet.Records("cdc:numbers")

    def work(rank):
        refusals = []
        for dispatches in (None, False):
            setting = accelerate.DataLoaderConfiguration(dispatch_batches=dispatches)
            accelerator = accelerate.Accelerator(cpu=True, dataloader_config=setting)
            with pytest.raises(cdcnet.InputError) as refusal:
                list(accelerator.prepare(loader_of(dataset_of(), num_workers=1)))
            refusals.append(str(refusal.value))
        assert all("Sampler as the `batch_sampler`" in one for one in refusals)

        plain = accelerator.prepare(loader_of(records, batch_size=SIZE, shuffle=True))
        assert sorted(n for one in plain for n in accelerator.gather_for_metrics(one)) == [
            *range(COUNT)
        ]
        sampler = cdcnet.torch.Sampler(records, batch_size=SIZE, seed=SEED)
        loader = accelerator.prepare(
            loader_of(records, batch_size=1, batch_sampler=sampler, num_workers=1)
        )
        assert len(loader) == len(expected(0))
        return lists([*loader, *loader])

    assert steps_of(on_ranks(2, work)) == expected(0, 1)


def lightning_steps(kind, hook, workers, saves, rank):
    """What it trains on if it stops at a checkpoint, and then resumes up to four epochs."""
    import lightning
    import torch
    from torch.utils.data import DataLoader
    from torchdata.stateful_dataloader import StatefulDataLoader

    seen = []

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(1))

        def train_dataloader(self):
            self.data, sampler = dataset_of(), None
            if kind == "sampler":
                self.data = cdcnet.Records("cdc:numbers")
                sampler = cdcnet.torch.Sampler(self.data, batch_size=SIZE, seed=SEED)
            loader = StatefulDataLoader if kind == "stateful" else DataLoader
            return loader(self.data, None, sampler=sampler, num_workers=workers)

        def on_train_epoch_start(self):
            if hook:
                self.data.set_epoch(self.current_epoch)

        def training_step(self, batch):
            seen.append(batch.tolist())
            return self.weight.sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    settings = {"strategy": "ddp", "devices": 2, "logger": False, "enable_progress_bar": False}
    saving = lightning.pytorch.callbacks.ModelCheckpoint(".", "saved", every_n_train_steps=saves)
    lightning.Trainer(max_epochs=2, callbacks=[saving], **settings).fit(Model())
    del seen[saves or len(seen) :]
    lightning.Trainer(max_epochs=4, enable_checkpointing=False, **settings).fit(
        Model(), ckpt_path="saved.ckpt"
    )
    return seen


@pytest.mark.parametrize(
    ("kind", "hook", "workers", "saves"),
    [
        ("plain", False, 2, None),
        ("stateful", True, 2, None),
        ("stateful", False, 0, 15),
        ("sampler", False, 1, None),
        exhaustive("plain", False, 0, None),
        exhaustive("plain", True, 0, None),
        exhaustive("plain", True, 2, None),
        exhaustive("stateful", True, 0, None),
        exhaustive("stateful", False, 0, None),
        exhaustive("stateful", False, 2, None),
        exhaustive("stateful", True, 2, 15),
        exhaustive("stateful", False, 2, 22),
        exhaustive("stateful", True, 0, 22),
    ],
)
def test_lightning_has_a_new_order_in_each_epoch_as_if_it_had_not_stopped(
    kind, hook, workers, saves
):
    imported("lightning")
    ranks = on_ranks(2, partial(lightning_steps, kind, hook, workers, saves))
    assert steps_of(ranks) == expected(0, 1, 2, 3)


@with_example("training", "distributed.init_process_group", "ddp")
@with_example("training", "LocalTrainer", "trainer")
@with_example("training", "import lightning", "lightning")
@with_example("training", "init_device_mesh", "parallel")
@with_example("training", 'put(batches, "train"', "put")
def test_the_recipes(put, ddp, trainer, lightning, parallel):
    def run(code, result, rank):
        exec(code, names := {"__name__": "recipe"})
        return result(names)

    exec(put, {})
    imported("lightning"), imported("transformers").Trainer
    first, second = on_ranks(
        2, partial(run, ddp, lambda names: names["model"].module.weight.tolist())
    )
    assert isinstance(first, list) and first == second
    for code in (trainer, lightning):
        assert on_ranks(2, partial(run, code, lambda _: "done")) == ["done"] * 2
    # Each epoch has 16 steps.
    assert Path("out/checkpoint-48").exists() and list(Path().glob("**/epoch=1-step=32.ckpt"))
    ranks = on_ranks(
        4, partial(run, parallel, lambda names: np.concatenate(names["batches"]).tobytes())
    )
    assert ranks[0] == ranks[1] != ranks[2] == ranks[3] and len(ranks[0]) == 500 * 40


@pytest.mark.exhaustive
@pytest.mark.parametrize("dispatches", [None, False])
def test_trainer_takes_records_and_refuses_a_stream(dispatches):
    transformers, torch = imported("transformers"), imported("torch")

    def work(rank):
        seen = []

        class Model(torch.nn.Linear):
            def forward(self, labels):
                seen.extend(labels.tolist())
                return {"loss": self.weight.sum() + self.bias.sum()}

        arguments = transformers.TrainingArguments(
            "out",
            num_train_epochs=1,
            use_cpu=True,
            accelerator_config={"dispatch_batches": dispatches},
        )
        with pytest.raises(cdcnet.InputError, match=r"cdcnet\.Records"):
            transformers.Trainer(Model(1, 1), arguments, train_dataset=dataset_of()).train()
        records = cdcnet.Records(np.arange(96).astype([("labels", "i8")]))
        transformers.Trainer(Model(1, 1), arguments, train_dataset=records).train()
        return [seen]

    assert steps_of(on_ranks(2, work)) == [list(range(96))]
