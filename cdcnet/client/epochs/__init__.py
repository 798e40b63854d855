"""An epoch is arithmetic on the seed, the step and the rank. The cluster knows nothing of it."""

from collections.abc import Generator, Iterable

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_PARTS
from cdcnet.base.text import counted
from cdcnet.client.batches import Batches, Release, batches_of
from cdcnet.client.epochs import dealing
from cdcnet.client.epochs.layout import EpochLayout
from cdcnet.client.epochs.ranks import Ranks
from cdcnet.client.options import whole_number
from cdcnet.client.records.views import Numbered
from cdcnet.model.fields import MOST_SEED
from cdcnet.proto.bundles import Batch


def epoch(
    records: Numbered,
    release: Release,
    *,
    seed: int,
    rank: int,
    world_size: int,
    batch_size: int,
    drop_last: bool,
    start: int,
    local: bool,
    hosts: Iterable[int] | None,
    timeout: float | None,
) -> Batches:
    seed, start = whole_number("seed", seed, 0, MOST_SEED), whole_number("start", start, 0)
    size, ranks_count = (
        whole_number("batch_size", batch_size, 1),
        whole_number("world_size", world_size, 1, MAX_PARTS),
    )

    terms = {"seed": seed, "batch_size": size, "drop_last": bool(drop_last), "local": bool(local)}
    ranks = Ranks(records, terms | {"start": start}, rank, world_size, hosts, timeout)
    layout = EpochLayout(records.size, ranks_count, size, bool(drop_last), bool(local))
    if start > layout.batches:
        batches = counted(layout.batches, "batch", "batches")
        raise InputError(
            f"start is {start}, and the epoch has {batches} for each rank",
            "it counts batches, and not records",
        )
    steps = range(start, layout.batches)

    def start_pass() -> Generator[Batch, None, None]:
        numbers = dealing.dealt(records, layout, seed, ranks.place[0], ranks.settle(), steps)
        yield from dealing.batches(records, numbers)

    description = f"{records.label}, seed {seed}, rank {rank} of {world_size}"

    return batches_of(records.batching, description, release, start_pass, len(steps))
