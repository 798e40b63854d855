"""From the parts of a verified attempt to the output that the user asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xxhash

from cdcnet import schemes
from cdcnet.base.arrays import starts_of
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.jobs import placement, storing
from cdcnet.daemon.master.jobs.placement import Placement
from cdcnet.daemon.master.jobs.queue import QueueEntry
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.proto import messages
from cdcnet.specs.dataset import StoredFile
from cdcnet.specs.design import DesignSpec
from cdcnet.specs.records import FormatSpec, LongRecords

_DEFAULT_COPIES = 2


@dataclass(frozen=True)
class Result:
    attempt: str
    format: FormatSpec
    long_records: LongRecords
    outcomes: Sequence[messages.Outcome]


def copies_of(output: messages.ToDataset, workers: JobWorkers) -> int:
    return output.copies or min(_DEFAULT_COPIES, len(workers.hosts.workers))


async def deliver(
    entry: QueueEntry,
    workers: JobWorkers,
    catalog: Catalog,
    output: messages.ToFiles | messages.ToDataset,
    result: Result,
) -> None:
    if isinstance(output, messages.ToDataset):
        return await _store(workers, catalog, output, result)
    parts = [outcome.part for outcome in result.outcomes]
    in_staging = [outcome.in_staging for outcome in result.outcomes]
    pieces = [outcome.pieces for outcome in result.outcomes]
    request = messages.Collect(result.attempt, parts, in_staging, pieces)
    await entry.client.call(request, messages.Done)


async def _store(
    workers: JobWorkers, catalog: Catalog, output: messages.ToDataset, result: Result
) -> None:
    """Each part stays on its reducer, and is copied to other workers."""
    parts, folder = [outcome.part for outcome in result.outcomes], result.attempt
    copies = copies_of(output, workers)
    # Workers that had no slot in the input's design get an empty part, so they can hold copies.
    for node in sorted(set(workers.nodes) - {part.holders[0] for part in parts}):
        await workers.links[node].call(messages.Write(folder, len(parts), 0), messages.Done)
        parts.append(StoredFile(len(parts), 0, xxhash.xxh3_64_intdigest(b""), (node,)))
    nodes = [part.holders[0] for part in parts]
    spec = DesignSpec("uncoded", len(nodes), 1, labels=workers.hosts.labels_of(nodes))
    design = schemes.build(spec)
    holds = placement.holds_for(design, copies, spec.labels)
    sizes, hashes = [part.size for part in parts], [part.hash for part in parts]
    files = placement.stored_files(holds, nodes, sizes, hashes)
    await placement.copy(workers, folder, folder, files, [part.holders for part in parts])
    cuts = starts_of(np.array(sizes))
    placed = Placement(spec, design, nodes, cuts, result.long_records, folder, holds, files)
    wanted_dataset = storing.DatasetRequest(
        output.name, result.format, 0, spec, copies, output.replaces
    )
    await storing.commit(workers, catalog, wanted_dataset, placed)
