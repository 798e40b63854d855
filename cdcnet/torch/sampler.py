"""`Sampler`: the dealing of `ShuffledDataset`, for a loader of a map-style dataset."""

from collections.abc import Iterator, Sequence
from typing import Self

from torch.utils.data import DistributedSampler

from cdcnet.base.errors import InputError
from cdcnet.client.records import Records, opened
from cdcnet.torch import frameworks
from cdcnet.torch.passes import Passes


class Sampler(Passes, DistributedSampler):  # type: ignore[misc]
    """A list of indices for each of this rank's batches, as a `batch_sampler` gives them.

    It is a DistributedSampler so that Lightning does not divide it among the ranks again.
    """

    def __init__(
        self,
        records: Records,
        *,
        batch_size: int,
        seed: int = 0,
        shuffle: bool = True,
        local: bool = True,
        drop_last: bool = False,
        rank: int | None = None,
        world_size: int | None = None,
        hosts: Sequence[int] | None = None,
        timeout: float | None = None,
    ) -> None:
        if not isinstance(records, Records):
            raise InputError(f"Sampler takes cdcnet.Records, not {records!r:.40}")
        numbered, _ = opened(records, None)
        super().__init__(
            numbered, batch_size, seed, shuffle, local, drop_last, rank, world_size, hosts, timeout
        )

    @property
    def sampler(self) -> Self:
        """Accelerate and Lightning look here for the `set_epoch` of a batch sampler."""
        return self

    @property
    def num_replicas(self) -> int:
        return self._ranks.place[1]

    def __len__(self) -> int:
        return super().__len__() * frameworks.accelerates_turns(*self._ranks.place)

    def __iter__(self) -> Iterator[list[int]]:
        turns = frameworks.accelerates_turns(*self._ranks.place)
        return (one.tolist() for one in self._pass(iter) for _ in range(turns))
