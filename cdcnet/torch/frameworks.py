"""What Accelerate and Lightning do to a loader without telling its dataset.

Neither has an interface that says so. Only the calls that lead here show it.
"""

import inspect
from typing import Any

from cdcnet.base.errors import InputError


def _caller(package: str, *classes: str) -> Any:
    """The nearest object of these classes whose method is running."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        is_theirs = package in frame.f_globals.get("__name__", "").partition(".")[0]
        if is_theirs and frame.f_code.co_qualname.partition(".")[0] in classes:
            return frame.f_locals.get("self")
    return None


def lightnings_epoch() -> int:
    """A run that resumes starts its loader before any hook could call `set_epoch`."""
    if (loop := _caller("lightning", "_FitLoop")) is None:
        return 0
    epochs, batches = loop.epoch_progress.current, loop.epoch_loop.batch_progress
    # A checkpoint that was saved with an epoch's last batch does not count that epoch yet.
    is_ending = batches.is_last_batch and batches.total.completed < batches.total.processed
    return int(epochs.started if is_ending else epochs.processed)


def refuse_second_sharding(world_size: int) -> None:
    sharding = _caller("accelerate", "IterableDatasetShard", "DataLoaderDispatcher")
    if sharding is not None and world_size > 1:
        raise InputError(
            "Accelerate would divide this rank's batches among the ranks again, and lose records",
            "leave this loader out of `prepare`, or give Accelerate and Trainer cdcnet.Records, "
            "with cdcnet.torch.Sampler as the `batch_sampler`",
        )


def accelerates_turns(rank: int, world_size: int) -> int:
    """Accelerate takes so many batches from a sampler for each step, and keeps this rank's."""
    shard = _caller("accelerate", "BatchSamplerShard")
    if shard is None or world_size == 1:
        return 1
    if (shard.process_index, shard.num_processes) != (rank, world_size):
        raise InputError(
            f"Accelerate loads for rank {shard.process_index} of {shard.num_processes}, and this "
            f"Sampler for rank {rank} of {world_size}",
            "give it Accelerate's as `rank` and `world_size`",
        )
    return world_size
