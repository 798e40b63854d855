"""A pipelined chain through each group, as MPI broadcasts: the origin sends each message once."""

from collections import defaultdict
from functools import partial

import numpy as np
import trio

from cdcnet.base.arrays import Flags, Ints
from cdcnet.net.transports.base import Sending, Transport, TransportContext
from cdcnet.net.transports.traits import Traits
from cdcnet.proto.bundles import Arrivals, Batch, Messages

_BUNDLE_BYTES = 48 * 1024  # small enough for the chain to fill early
_GATHER_S = 0.002  # chains branch, so bundles would shrink at each hop if sent on at once
_END = -1


def _next_hops(table: Messages, me: int, workers: int) -> Ints:
    """A message visits its receivers in rising order from its origin, wrapping around."""
    origins = table.senders[table.message]
    distances = (table.receivers - origins) % workers
    ahead = np.where(distances > (me - origins) % workers, distances, workers)
    nearest = np.minimum.reduceat(ahead, table.starts[:-1])
    return np.where(nearest == workers, _END, (table.senders + nearest) % workers)


class Relay(Transport):
    traits = Traits(name="relay", origin_sends_once=True, sends_padding=True, is_automatic=False)

    def __init__(self, context: TransportContext, sends: Flags, receives: Flags) -> None:
        super().__init__(context, sends, receives)
        first_hops = _next_hops(context.outgoing, context.me, context.workers)
        self._by_first_hop: dict[int, Ints] = {
            peer: np.flatnonzero(sends & (first_hops == peer))
            for peer in set(first_hops[sends].tolist())
        }
        self._onward_hops = _next_hops(context.incoming, context.me, context.workers)
        self._waiting: dict[tuple[int, Arrivals], list[Ints]] = defaultdict(list)
        self._some_waiting = trio.Event()

    def prepare(self, round_number: int, batch: Batch) -> Sending:
        bundles = {
            peer: batch.bundles(chosen, _BUNDLE_BYTES)
            for peer, chosen in self._by_first_hop.items()
        }
        return partial(self.send_bundles, round_number, bundles)

    def arrived(self, round_number: int, arrivals: Arrivals, found: Ints) -> None:
        onward = found[self._onward_hops[found] != _END]
        if len(onward):
            self._waiting[round_number, arrivals].append(onward)
            self._some_waiting.set()

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        task_status.started()
        while True:
            await self._some_waiting.wait()
            await trio.sleep(_GATHER_S)
            self._some_waiting = trio.Event()
            while self._waiting:
                self._forward(*self._waiting.popitem())

    def _forward(self, source: tuple[int, Arrivals], parts: list[Ints]) -> None:
        round_number, arrivals = source
        chosen = np.concatenate(parts)
        hops = self._onward_hops[chosen]
        for peer in set(hops.tolist()):
            body = arrivals.whole(chosen[hops == peer]).data
            # Posted and not awaited: the origins' windows bound what can pile up here.
            self.context.links[peer].worker.bundle(self.context.order.attempt, round_number, body)
