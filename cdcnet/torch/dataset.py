"""`ShuffledDataset`: one rank's batches, in however many of a DataLoader's workers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch.utils.data import IterableDataset

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import InputError
from cdcnet.client.cluster import Cluster
from cdcnet.client.epochs import dealing
from cdcnet.client.keywords import PathName
from cdcnet.client.records import Records, opened
from cdcnet.torch import frameworks
from cdcnet.torch.passes import Passes


class ShuffledDataset(Passes, IterableDataset):  # type: ignore[misc]
    """Whole batches of a dataset or of any Records, so its DataLoader takes `batch_size=None`.

    Epoch e is `cluster.epoch` with the seed `seed + e`. Each pass is the next epoch, unless
    `set_epoch` is used. `peers` is a hosts list or a cluster. `transform` gets each batch.
    """

    def __init__(
        self,
        name: str | Records,
        *,
        batch_size: int,
        seed: int = 0,
        shuffle: bool = True,
        local: bool = True,
        peers: PathName | Cluster | None = None,
        transform: Callable[[Any], Any] | None = None,
        drop_last: bool = False,
        rank: int | None = None,
        world_size: int | None = None,
        hosts: Sequence[int] | None = None,
        timeout: float | None = None,
    ) -> None:
        if not (transform is None or callable(transform)):
            raise InputError(f"transform must be a function of one batch, not {transform!r:.60}")
        self._transform, self._owns_records = transform, not isinstance(name, Records)
        records, _ = opened(name, peers)
        super().__init__(
            records, batch_size, seed, shuffle, local, drop_last, rank, world_size, hosts, timeout
        )

    def __repr__(self) -> str:
        return f"<ShuffledDataset: {self._records.label}, {self._records.size:,} records>"

    def close(self) -> None:
        """Let the cluster drop its version now, and not only when it is no longer referred to."""
        if self._owns_records:
            self._records.close()

    def set_epoch(self, epoch: int) -> None:
        frameworks.refuse_second_sharding(self._ranks.place[1])
        super().set_epoch(epoch)

    def __iter__(self) -> Iterator[Any]:
        frameworks.refuse_second_sharding(self._ranks.place[1])
        return self._pass(self._read)

    def _read(self, numbers: Iterator[Ints]) -> Iterator[Any]:
        batches = dealing.batches(self._records, numbers)
        return (self._transform(batch) if self._transform else batch for batch in batches)
