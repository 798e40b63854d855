"""Cut a source that lies scattered over the workers, and choose who makes each new file of it."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from cdcnet.base.arrays import Flags, Ints, proportional_cuts, starts_of
from cdcnet.base.errors import ProtocolError
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.formats.base import Division
from cdcnet.proto import messages
from cdcnet.specs.records import LongRecords
from cdcnet.specs.worker_files import Home

_MOST_SHIFT = 1 / 8  # A cut may move by this part of what an average holder has in one run.


def _runs(homes: Sequence[Home]) -> list[tuple[int, int, tuple[int, ...]]]:
    """Returns the first extent, the end and the holders of each run that has the same holders."""
    runs, first = [], 0
    for holders, together in groupby(homes, key=lambda home: home.holders):
        end = first + len(list(together))
        runs.append((first, end, holders))
        first = end
    return runs


def targets_for(homes: Sequence[Home], weights: Ints) -> Ints:
    """Returns cuts in proportion, moved to a run's end where that is near.

    A file that lies within one run can be made with nothing fetched.
    """
    starts, runs = starts_of(np.array([home.size for home in homes], np.int64)), _runs(homes)
    targets = proportional_cuts(int(starts[-1]), weights)
    exact, most_shift = targets.copy(), _MOST_SHIFT * int(starts[-1]) / max(len(runs), 1)
    for end in (int(starts[end]) for _, end, _ in runs):
        following = min(int(np.searchsorted(exact, end)), len(exact) - 1)
        nearest = min(max(following - 1, 0), following, key=lambda cut: abs(exact[cut] - end))
        if 0 < nearest < len(exact) - 1 and abs(exact[nearest] - end) <= most_shift:
            targets[nearest] = end
    return targets


async def divide(
    workers: JobWorkers, folder: str, homes: Sequence[Home], weights: Ints, most_record_bytes: int
) -> tuple[Division, float]:
    """Each run is cut by one of its holders. It also returns how the source compresses.

    The records cannot add up to more than `most_record_bytes`.
    """
    cuts = targets_for(homes, weights)
    starts = starts_of(np.array([home.size for home in homes], np.int64))
    asked: dict[int, list[tuple[int, int, list[int]]]] = defaultdict(list)
    indices: dict[int, list[int]] = defaultdict(list)
    for turn, (first, end, holders) in enumerate(_runs(homes)):
        able = [node for node in holders if node in workers.links] or workers.nodes
        inside = np.flatnonzero((cuts > starts[first]) & (cuts < starts[end]))
        asked[able[turn % len(able)]].append((first, end, cuts[inside].tolist()))
        indices[able[turn % len(able)]] += inside.tolist()
    replies = await workers.ask(
        lambda node: messages.CutSource(folder, asked[node]), messages.InputCut, asked
    )
    stored_bytes = 0.0
    for node, reply in replies.items():
        if len(reply.cuts) != len(indices[node]):
            raise ProtocolError("a worker cut the input wrongly")
        cuts[indices[node]] = reply.cuts
        size = sum(int(starts[end] - starts[first]) for first, end, _ in asked[node])
        stored_bytes += size / reply.compression
    found = [reply.long_records for reply in replies.values()]
    long_records = LongRecords(
        max((one.longest_bytes for one in found), default=0),
        min(sum(one.total_bytes for one in found), most_record_bytes),
    )
    return Division(cuts, long_records), max(int(starts[-1]) / max(stored_bytes, 1), 1)


def makers(
    homes: Sequence[Home], nodes: Sequence[int], cuts: Ints, holds: Flags, sends_once: bool
) -> Ints:
    """Returns, for each file, the worker that can make and pass it on with the least traffic.

    That worker fetches what it lacks of the file. If it is no holder, one more copy is sent,
    unless the transport `sends_once` for all the holders.
    """
    sizes = np.array([home.size for home in homes], np.int64)
    starts, local = starts_of(sizes), np.zeros(holds.shape)
    for worker, node in enumerate(nodes):
        is_here = np.array([node in home.holders for home in homes], bool)
        local[:, worker] = np.diff(np.interp(cuts, starts, starts_of(sizes * is_here)))
    file_bytes = np.diff(cuts)[:, None]
    costs_a_copy = ~holds & ((not sends_once) | (holds.sum(axis=1, keepdims=True) == 1))
    traffic = np.round(file_bytes - local) + file_bytes * costs_a_copy
    turn = (np.arange(len(nodes)) - np.arange(len(holds))[:, None]) % len(nodes)
    return np.asarray(np.lexsort([turn, ~holds, -np.round(local), traffic], axis=1)[:, 0])
