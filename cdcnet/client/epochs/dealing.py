"""From a rank's steps to its records' numbers, and from those to its batches."""

from collections.abc import Callable, Generator, Iterator
from itertools import islice, pairwise

import numpy as np

from cdcnet.base.arrays import Ints, starts_of
from cdcnet.base.limits import MAX_WORKERS, MIB
from cdcnet.client.epochs import _dealing
from cdcnet.client.epochs.layout import EpochLayout
from cdcnet.client.epochs.order import Order
from cdcnet.client.epochs.ranks import RankHosts
from cdcnet.client.records.views import NO_NODE, Numbered
from cdcnet.io.indexed import Picked
from cdcnet.proto.bundles import Batch

_DEALT_AT_ONCE = 1 << 16
_READ_AT_ONCE_BYTES = 2 * MIB


def dealt(
    records: Numbered,
    layout: EpochLayout,
    seed: int | None,
    rank: int,
    hosts: RankHosts,
    steps: range,
) -> Iterator[Ints]:
    """The numbers for each step. With `hosts`, a step's records go to ranks that hold them."""
    if not steps:
        return
    order, by_holder = Order(layout.records, seed), bool(hosts) and layout.by_step
    count = order.runs_at_once(layout.batch_size * (layout.world_size if by_holder else 1))
    for first in range(0, len(steps), count):
        window = steps[first : first + count]
        some = np.arange(window.start, window.stop, window.step)
        numbers = order.records_at(*layout.runs(None if by_holder else rank, some))
        if by_holder:
            yield from _by_holder(records, layout, rank, hosts, some, numbers)
        else:
            yield from _cut(numbers, layout.sizes(rank, some))


def _cut(numbers: Ints, sizes: Ints) -> Iterator[Ints]:
    return (numbers[start:stop] for start, stop in pairwise(starts_of(sizes)))


def _by_holder(
    records: Numbered, layout: EpochLayout, rank: int, hosts: RankHosts, steps: Ints, numbers: Ints
) -> Iterator[Ints]:
    distinct = {nodes: number for number, nodes in enumerate(dict.fromkeys(hosts))}
    host_of_rank = np.array([distinct[nodes] for nodes in hosts], np.int64)
    host_of_node = np.full(MAX_WORKERS + 2, _dealing.NO_HOST, np.int16)  # NO_NODE is the last.
    for nodes, number in distinct.items():
        host_of_node[list(nodes)] = number
    count = max(_DEALT_AT_ONCE // (layout.world_size * layout.batch_size), 1)
    for first in range(0, len(steps), count):
        some = steps[first : first + count]
        quotas = layout.sizes(np.arange(layout.world_size), some[:, None])
        own, numbers = np.split(numbers, [quotas.sum()])
        holders = np.ascontiguousarray(host_of_node[nodes_of := records.holders(own)])
        holders[nodes_of[:, 0] == NO_NODE, 0] = _dealing.ANY_RANK
        ranks = _dealing.deal(holders, host_of_rank, quotas, some)
        yield from _cut(own[ranks == rank], quotas[:, rank])


def batches(records: Numbered, numbers: Iterator[Ints]) -> Generator[Batch, None, None]:
    """Small batches are read together, and the next are fetched while those are used."""

    def start(count: int) -> tuple[list[Ints], Callable[[], Picked]] | None:
        some = list(islice(numbers, count))
        return (some, records.start(np.concatenate(some))) if some else None

    coming = start(1)
    while coming:
        some, finish = coming
        data, starts = finish()
        fitting = _READ_AT_ONCE_BYTES * len(some) // (len(data) + 8 * len(starts))
        coming, first = start(min(max(fitting, 1), 4 * len(some))), 0
        for batch in some:
            yield records.batching.of_bare(data, starts[first : (first := first + len(batch)) + 1])
