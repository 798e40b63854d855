"""A rank's passes over its records: which epoch each is, and where it resumes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.context import get_spawning_popen
from typing import Any

from torch.utils.data import get_worker_info

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MAX_LOADER_WORKERS
from cdcnet.client.epochs import dealing
from cdcnet.client.epochs.ranks import Ranks
from cdcnet.client.options import whole_number
from cdcnet.client.records.views import Numbered
from cdcnet.model.fields import MOST_SEED
from cdcnet.torch import frameworks
from cdcnet.torch.progress import Progress
from cdcnet.torch.shared import SharedState


def _loader_worker() -> tuple[int, int]:
    """This process's number among the DataLoader's workers, and how many those are."""
    info = get_worker_info()
    if info and info.num_workers > MAX_LOADER_WORKERS:
        raise InputError(
            f"a DataLoader may have up to {MAX_LOADER_WORKERS} workers", "give it fewer"
        )
    return (info.id, info.num_workers) if info else (0, 1)


class Passes:
    def __init__(
        self,
        records: Numbered,
        batch_size: int,
        seed: int,
        shuffle: bool,
        local: bool,
        drop_last: bool,
        rank: int | None,
        world_size: int | None,
        hosts: Sequence[int] | None,
        timeout: float | None,
    ) -> None:
        self._records = records
        self._terms: dict[str, Any] = {
            "batch_size": whole_number("batch_size", batch_size, 1),
            "seed": whole_number("seed", seed, 0, MOST_SEED),
            "shuffle": bool(shuffle),
            "local": bool(local),
            "drop_last": bool(drop_last),
        }
        self._ranks = Ranks(records, self._terms, rank, world_size, hosts, timeout)
        self._shared = SharedState()
        self._progress: Progress | None = None  # It is of the last pass, or of a loaded state.
        self._resumes = False  # The next pass starts from there.
        self._is_loaded_here = False  # It came to this worker, and not to the main process.
        self._own_load = 0  # This is the number of the last state that this copy was given.
        self._followed_epoch = 0

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker has no process group to ask."""
        if get_spawning_popen():
            self._ranks.settle()
        return self.__dict__

    def __len__(self) -> int:
        """The batches of a whole epoch, on each rank."""
        self._ranks.announce()
        # Lightning asks just before it starts the loader, and again after.
        if (epoch := frameworks.lightnings_epoch()) > self._followed_epoch:
            self._followed_epoch = epoch
            if not (self._shared.is_set or self._shared.epoch()):
                self._shared.go_to(epoch, is_new=True)
        return self._start_of(0).layout().batches

    def set_epoch(self, epoch: int) -> None:
        """From now on, the order repeats until this is called again."""
        epoch = whole_number("epoch", epoch, 0, MOST_SEED - self._terms["seed"])
        self._ranks.settle()
        self._shared.go_to(epoch, is_new=True, is_set=True)
        if self._progress and self._progress.epoch != epoch:
            self._progress, self._resumes = None, False

    def state_dict(self) -> dict[str, Any]:
        """With workers, only a StatefulDataLoader's state knows how far they are."""
        return (self._progress or self._start_of(self._shared.epoch())).state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """The next pass goes on from there, unless `set_epoch` has just asked for a later one."""
        saved, turn, shared = Progress.of(state), 0, self._shared
        is_passed = shared.is_set_beyond(saved.epoch)
        fresh = self._start_of(shared.epoch())
        self._is_loaded_here = get_worker_info() is not None
        worker, workers = _loader_worker()
        if self._is_loaded_here:
            saved.batches = shared.most_batches(worker, workers, saved.batches)
            turn = (saved.batches - saved.first_batch) % workers  # That worker is asked first.
        else:
            shared.count_load()
        resumed = saved.continued_as(fresh)
        self._progress = progress = fresh if is_passed else resumed
        progress.first_batch = progress.batches - turn
        self._resumes, self._own_load = True, shared.loads
        shared.go_to(progress.epoch, is_new=is_passed, places=slice(worker, None, workers))

    def _start_of(self, epoch: int) -> Progress:
        return Progress(
            records=self._records.size,
            epoch=epoch,
            world_size=self._ranks.place[1],
            fingerprint=self._records.fingerprint,
            **self._terms,
        )

    def _pass(self, read: Callable[[Iterator[Ints]], Iterator[Any]]) -> Iterator[Any]:
        """What `read` makes of the numbers of this process's batches.

        A worker counts its pass at once, as it may never be asked for a batch. The main process
        waits for that, since loaders make iterators that they never use.
        """
        self._progress = self._progress if self._resumes else None
        return self._steps(read, self._begin() if get_worker_info() else None)

    def _begin(self) -> Progress:
        (worker, workers), shared = _loader_worker(), self._shared
        loaded, epoch = self._progress if self._resumes else None, shared.epoch(worker)
        self._resumes, is_unused = False, shared.use_load(worker, workers)
        if is_unused and self._own_load != shared.loads:
            raise InputError(
                "load_state_dict cannot reach workers that are already running",
                "call it before the DataLoader starts, or use torchdata's StatefulDataLoader",
            )
        shared.count_pass(worker, workers, epoch)
        resumes = loaded and loaded.epoch == epoch and (is_unused or self._is_loaded_here)
        self._progress = loaded if loaded and resumes else self._start_of(epoch)
        return self._progress

    def _steps(
        self, read: Callable[[Iterator[Ints]], Iterator[Any]], begun: Progress | None
    ) -> Iterator[Any]:
        progress, (worker, workers) = begun or self._begin(), _loader_worker()
        self._shared.note_reading()
        layout, hosts = progress.layout(), self._ranks.settle()
        first = progress.batches + (progress.first_batch + worker - progress.batches) % workers
        steps = range(first, layout.batches, workers)
        seed = progress.seed + progress.epoch if progress.shuffle else None
        numbers = dealing.dealt(self._records, layout, seed, self._ranks.place[0], hosts, steps)
        for step, batch in zip(steps, read(numbers), strict=True):
            progress.batches = step + 1
            yield batch
        if not (begun or self._shared.is_set):
            self._progress = None  # Its state is then the start of the next epoch.
