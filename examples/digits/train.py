"""Train a small network on the dataset `digits`, under torchrun. A second run resumes the first."""

import argparse
from pathlib import Path

import torch
from torch import distributed, nn
from torchdata.stateful_dataloader import StatefulDataLoader

from cdcnet.torch import ShuffledDataset

CHECKPOINT = Path("digits.pt")
STEPS_BETWEEN_CHECKPOINTS = 10


def to_tensors(rows):
    return torch.tensor(rows["image"] / 16).float(), torch.tensor(rows["label"].astype("int64"))


def load_checkpoint():
    """Only the first rank has the file. Its loader's state is good for every rank."""
    is_here = distributed.get_rank() == 0 and CHECKPOINT.exists()
    found = [torch.load(CHECKPOINT) if is_here else None]
    distributed.broadcast_object_list(found)
    return found[0]


def save_checkpoint(epoch, stateful):
    if distributed.get_rank() == 0:
        states = {name: one.state_dict() for name, one in stateful.items()}
        torch.save(states | {"epoch": epoch}, partial := CHECKPOINT.with_suffix(".partial"))
        partial.replace(CHECKPOINT)


def train(epochs):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    model = nn.parallel.DistributedDataParallel(network)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)
    dataset = ShuffledDataset("cdc:digits", batch_size=16, seed=1, transform=to_tensors)
    loader = StatefulDataLoader(dataset, batch_size=None, num_workers=1)

    stateful, first_epoch = {"model": model, "optimizer": optimizer, "loader": loader}, 0
    if checkpoint := load_checkpoint():
        first_epoch = checkpoint["epoch"]
        for name, one in stateful.items():
            one.load_state_dict(checkpoint[name])

    for epoch in range(first_epoch, epochs):
        dataset.set_epoch(epoch)
        counts = torch.zeros(2, dtype=torch.int64)
        for step, (images, labels) in enumerate(loader, 1):
            optimizer.zero_grad()
            scores = model(images)
            nn.functional.cross_entropy(scores, labels).backward()
            optimizer.step()
            counts += torch.tensor([(scores.argmax(1) == labels).sum(), len(labels)])
            if step % STEPS_BETWEEN_CHECKPOINTS == 0:
                save_checkpoint(epoch, stateful)
        distributed.all_reduce(counts)
        if distributed.get_rank() == 0:
            print(f"epoch {epoch}: {counts[0]} of {counts[1]} digits right", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=5)
    options = parser.parse_args()
    distributed.init_process_group("gloo")
    train(options.epochs)
    distributed.destroy_process_group()
