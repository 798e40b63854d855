"""`ShuffledDataset`: one rank's batches, in however many of a DataLoader's workers."""

import os
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

from torch import distributed
from torch.utils.data import IterableDataset, get_worker_info

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_LOADER_WORKERS
from cdcnet.client.cluster import Cluster, identity_of
from cdcnet.client.connect import connect
from cdcnet.client.epochs import EpochReader, checked_rank, checked_timeout, new_reader_id
from cdcnet.client.keywords import PathName
from cdcnet.client.options import whole_number
from cdcnet.coding.planner.epoch_layout import EpochLayout
from cdcnet.model.fields import MOST_SEED, dataset_name
from cdcnet.torch.progress import Progress
from cdcnet.torch.shared import SharedState


def _found_rank() -> tuple[int, int] | None:
    """The rank and the world size, from the process group or else from torchrun's variables."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    rank, world_size = os.environ.get("RANK", ""), os.environ.get("WORLD_SIZE", "")
    return (int(rank), int(world_size)) if rank.isdecimal() and world_size.isdecimal() else None


def _loader_worker() -> tuple[int, int]:
    """This process's number among the DataLoader's workers, and how many those are."""
    info = get_worker_info()
    if info and info.num_workers > MAX_LOADER_WORKERS:
        raise InputError(
            f"a DataLoader may have up to {MAX_LOADER_WORKERS} workers", "give it fewer"
        )
    return (info.id, info.num_workers) if info else (0, 1)


class ShuffledDataset(IterableDataset):  # type: ignore[misc]
    """Whole batches of a stored dataset, so its DataLoader takes `batch_size=None`.

    Epoch e is `cluster.epoch` with the seed `seed + e`. `peers` is a hosts list or a cluster.
    `transform` is applied to each batch.
    """

    def __init__(
        self,
        name: str,
        *,
        batch_size: int,
        seed: int = 0,
        peers: PathName | Cluster | None = None,
        transform: Callable[[Any], Any] | None = None,
        drop_last: bool = False,
        rank: int | None = None,
        world_size: int | None = None,
        timeout: float | None = None,
    ) -> None:
        self._name = dataset_name(name)
        self._batch_size = whole_number("batch_size", batch_size, 1)
        self._seed = whole_number("seed", seed, 0, MOST_SEED)
        if not (transform is None or callable(transform)):
            raise InputError(f"transform must be a function of one batch, not {transform!r:.60}")
        self._transform = transform
        self._drop_last = bool(drop_last)
        is_given = rank is not None or world_size is not None
        self._settled_rank = checked_rank(rank, world_size) if is_given else None
        self._timeout_s = checked_timeout(timeout)
        self._shared = SharedState()
        self._progress: Progress | None = None  # It is of the last pass, or of a loaded state.
        self._resumes = False  # The next pass starts from there.
        self._is_loaded_here = False  # It came to this worker, and not to the main process.
        self._own_load = 0  # This is the number of the last state that this copy was given.

        identity = identity_of(peers if isinstance(peers, Cluster) else connect(peers))
        assert identity.files
        self._cluster_files = identity.files
        self._reader_id = new_reader_id()
        # Workers come and go, so this process keeps the dataset's version and the next epoch.
        keeper = EpochReader(identity, self._name, self._reader_id)
        self._version, self._records = keeper.version, keeper.records
        self._release: Callable[[], object] | None = weakref.finalize(
            self, keeper.background.close, waits=False
        )

    def __repr__(self) -> str:
        return f"<ShuffledDataset: cdc:{self._name}, {self._records:,} records>"

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker has no process group to ask for the rank."""
        rank = self._settled_rank or _found_rank()
        return self.__dict__ | {"_settled_rank": rank, "_release": None}

    def __len__(self) -> int:
        """The batches of a whole epoch, on each rank."""
        return self._start_of(0).layout().batches

    def close(self) -> None:
        """Let the cluster remove its epochs now, and not only when it is no longer referred to."""
        if self._release:
            self._release()

    def set_epoch(self, epoch: int) -> None:
        epoch = whole_number("epoch", epoch, 0, MOST_SEED - self._seed)
        self._shared.set_epoch(epoch, by_user=True)
        if self._progress and self._progress.epoch != epoch:
            self._progress, self._resumes = None, False

    def state_dict(self) -> dict[str, Any]:
        """With workers, only a StatefulDataLoader's state knows how far they are."""
        return (self._progress or self._start_of(self._shared.epoch)).state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """The next pass goes on from there, unless `set_epoch` has just asked for a later one."""
        saved, turn, shared = Progress.of(state), 0, self._shared
        is_passed = shared.is_set_beyond(saved.epoch)
        fresh = self._start_of(shared.epoch)
        self._is_loaded_here = get_worker_info() is not None
        if self._is_loaded_here:
            worker, workers = _loader_worker()
            saved.batches = shared.most_batches(worker, workers, saved.batches)
            turn = (saved.batches - saved.first_batch) % workers  # That worker is asked first.
        else:
            shared.count_load()
        self._progress = fresh if is_passed else saved.continued_as(fresh)
        self._progress.first_batch = self._progress.batches - turn
        self._resumes, self._own_load = True, shared.loads
        shared.set_epoch(self._progress.epoch, by_user=is_passed)

    def __iter__(self) -> Iterator[Any]:
        worker, workers = _loader_worker()
        progress = self._progress = self._next_pass(worker)
        layout = progress.layout(self._version)
        first = progress.batches + (progress.first_batch + worker - progress.batches) % workers
        return self._batches(progress, layout, range(first, layout.batches, workers))

    def _rank(self) -> tuple[int, int]:
        return self._settled_rank or checked_rank(*(_found_rank() or (0, 1)))

    def _start_of(self, epoch: int) -> Progress:
        return Progress(
            records=self._records,
            seed=self._seed,
            epoch=epoch,
            world_size=self._rank()[1],
            batch_size=self._batch_size,
            drop_last=self._drop_last,
        )

    def _next_pass(self, worker: int) -> Progress:
        shared, loaded = self._shared, self._progress if self._resumes else None
        self._resumes = False
        is_unused = shared.use_load(worker)
        if is_unused and self._own_load != shared.loads:
            raise InputError(
                "load_state_dict cannot reach workers that are already running",
                "call it before the DataLoader starts, or use torchdata's StatefulDataLoader",
            )
        if loaded and loaded.epoch == shared.epoch and (is_unused or self._is_loaded_here):
            return loaded
        return self._start_of(shared.epoch)

    def _batches(self, progress: Progress, layout: EpochLayout, numbers: range) -> Iterator[Any]:
        self._shared.note_reading()
        if not numbers:
            return
        hosts, key = self._cluster_files
        identity, rank = identity_of(connect(hosts, cluster_key=key)), self._rank()[0]
        with closing(EpochReader(identity, self._name, self._reader_id, self._version)) as reader:
            reader.join(self._reader_id, rank, layout.terms)
            batches = reader.batches(layout, rank, numbers, self._timeout_s)
            with closing(batches):
                for number, batch in zip(numbers, batches, strict=True):
                    if number == numbers[0]:
                        self._ask_for_epoch(reader, rank, progress.epoch + 1)
                    batch = self._transform(batch) if self._transform else batch
                    progress.batches = number + 1
                    yield batch

    def _ask_for_epoch(self, reader: EpochReader, rank: int, epoch: int) -> None:
        """It is then shuffled while this one is read."""
        with suppress(InputError):  # That epoch will say so itself, if it is ever wanted.
            if self._seed + epoch <= MOST_SEED:
                terms = self._start_of(epoch).layout(self._version).terms
                reader.join(self._reader_id, rank, terms, is_next=True)
