"""Tell a slow worker from a busy one, and whether a new attempt without it would end sooner.

One slow link soon makes every worker wait, so how far each has come says nothing. What counts is
how fast a connection moves while it has something to send, which the kernel keeps track of. A
worker that has more to do is busy for longer too, but at the usual pace.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cdcnet.base.arrays import Flags, Floats
from cdcnet.base.units import show_size

_SLOW = 3.0  # times the usual time for a byte
_MOST_SLOW = 1 / 3  # where more are slow, that is the pace of this cluster
_CLEARLY_SOONER = 2.0
_LEAST_GAIN_S = 0.5
_LEAST_EVIDENCE_S = 0.5  # or half a new attempt, as TCP can stall for some round trips
_LEAST_EVIDENCE_BYTES = 1_000_000  # at the usual pace, as it stalls for longer on a slow network
_BUSY, _IDLE = 0.8, 0.3  # Both are parts of the time.
_LEAST_BUSY_S = 0.02  # the kernel counts in ticks
_LEAST_FLOW_BYTES = 2000  # heartbeats are less
_LEAST_PACED_BYTES = 64_000  # fewer may pass in the burst that a cap allows
_VERBS = ("sends", "receives")  # They are indexed by direction.


@dataclass(frozen=True)
class Reading:
    """An attempt so far. Tables are by sender and receiver; the last is a hub, or multicast."""

    at_s: float
    moved: Floats  # bytes
    busy_s: Floats  # with bytes under way
    expected: Floats  # These are the bytes of the whole attempt, by direction and worker.
    computing_s: Floats  # Each worker has its own.
    mapped: Floats  # Each worker has mapped this fraction of its rounds.


@dataclass(frozen=True)
class Verdict:
    slowness: Mapping[int, str]  # This describes each worker that is to be left out.
    remaining_s: float
    fresh_s: float  # A new attempt without those workers would take this long.


def _both_ways(table: Floats) -> Floats:
    """Stacks a table and its transpose, to be indexed by direction, worker and peer."""
    return np.stack([table[:-1], table.T[:-1]])


class StragglerDetector:
    def __init__(self, weights: Sequence[int], takes_turns: bool = False) -> None:
        """With `takes_turns`, one worker sends at a time, as under the serial schedule."""
        self._workers = len(weights)
        self._takes_turns = takes_turns
        # A light worker may be slower in proportion. A heavy one need not be faster.
        self._allowance = np.minimum(np.array(weights) / np.median(weights), 1)
        self._last: Reading | None = None
        self._suspected_since: dict[int, Reading] = {}
        self._slow_links: list[int] = []
        self._confirmed: list[int] = []
        self._best_usual = np.zeros((2, 1))  # multicast senders slow down while they wait

    def take(self, reading: Reading) -> None:
        before, self._last = self._last, reading
        if before is None or not reading.mapped.any():
            return
        _, self._best_usual = self._paces(reading, without=())
        self._slow_links = self._find_slow_links(before, reading)
        computing = (reading.computing_s - before.computing_s) / (reading.at_s - before.at_s)
        lone = np.flatnonzero((computing > _BUSY) & (np.median(computing) < _IDLE)).tolist()
        self._suspected_since = {
            worker: self._suspected_since.get(worker, before)
            for worker in (*self._slow_links, *lone)
        }
        is_moving = self._held_up(before, reading, self._suspected_since).any(axis=0)
        others_wait = np.median(is_moving | (computing > _IDLE)) < 0.5
        self._confirmed = [
            worker
            for worker, since in self._suspected_since.items()
            if others_wait and since is not before  # one reading alone may have a pause in it
        ]

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspected_since)

    def still_computing(self) -> list[int]:
        """While the others wait. Only a trial of its cores shows if it is slow or has more work."""
        return [worker for worker in self._confirmed if worker not in self._slow_links]

    def verdict(self, slowdowns: Mapping[int, float], start_s: float) -> Verdict | None:
        """`slowdowns` are from those trials. An attempt takes `start_s` to begin."""
        now = self._last
        slow_cores = [k for k, times in slowdowns.items() if times * self._allowance[k] > _SLOW]
        slow = [k for k in self._confirmed if k in self._slow_links or k in slow_cores]
        if not (now and slow and len(self._suspected_since) <= self._workers * _MOST_SLOW):
            return None
        paces, usual = self._paces(now, without=slow)
        others = np.delete(now.computing_s / np.maximum(now.mapped, 1e-9), slow)
        computing_s = float(np.median(others))
        best = np.where(usual > 0, np.maximum(paces, usual), np.inf)
        sending_s, receiving_s = now.expected / best
        all_sent_s = sending_s.sum() if self._takes_turns else sending_s.max()
        moving_s = float(max(all_sent_s, receiving_s.max()))
        fresh_s = start_s + max(moving_s, computing_s) * self._workers / len(others)

        evidence_s = max(_LEAST_EVIDENCE_S, fresh_s / 2)
        if usual.any():
            evidence_s = max(evidence_s, _LEAST_EVIDENCE_BYTES / usual.max())
        slowness, remaining = {}, []
        for worker in slow:
            since = self._suspected_since[worker]
            if now.at_s - since.at_s < evidence_s:
                return None
            if worker in self._slow_links:
                seconds, slowness[worker] = self._link_outlook(worker, since, now, usual)
            else:
                seconds = computing_s * slowdowns[worker] - float(now.computing_s[worker])
                slowness[worker] = "computes far more slowly than the others"
            remaining.append(seconds)
        if min(remaining) < max(_CLEARLY_SOONER * fresh_s, fresh_s + _LEAST_GAIN_S):
            return None
        return Verdict(slowness, max(remaining), fresh_s)

    def _paces(self, now: Reading, without: Collection[int]) -> tuple[Floats, Floats]:
        """Returns, by direction, each worker's bytes per busy second and the usual number, or 0."""
        counted = now.moved > _LEAST_FLOW_BYTES
        counted[list(without), :] = counted[:, list(without)] = False
        busy_s = np.maximum(_both_ways(now.busy_s * counted).max(axis=2), _LEAST_BUSY_S)
        moved = _both_ways(now.moved * counted).sum(axis=2)
        paces = np.where(moved > _LEAST_PACED_BYTES, moved / busy_s, 0)
        usual = [[np.median(way[way > 0]) if way.any() else 0.0] for way in paces]
        return paces, np.maximum(usual, self._best_usual)

    def _held_up(self, before: Reading, now: Reading, without: Collection[int]) -> Floats:
        """By direction and worker: how many connections are busy, if that is most of its own."""
        busy = (now.busy_s - before.busy_s) / (now.at_s - before.at_s)
        used: Flags = (now.moved > _LEAST_FLOW_BYTES) | (busy > _BUSY)
        used[list(without), :] = used[:, list(without)] = False
        by_way = _both_ways(busy * used)
        are_most = 2 * (by_way > _IDLE).sum(axis=2) >= _both_ways(used.astype(float)).sum(axis=2)
        return np.where(are_most & (by_way.sum(axis=2) > _BUSY), by_way.sum(axis=2), 0)

    def _find_slow_links(self, before: Reading, now: Reading) -> list[int]:
        """The worst first, as each holds up a connection of every other worker."""
        rates = _both_ways(now.moved - before.moved).sum(axis=2) / (now.at_s - before.at_s)
        found: list[int] = []
        while len(found) <= self._workers * _MOST_SLOW:
            held_up = self._held_up(before, now, found)
            _, usual = self._paces(now, without=[*found, int(held_up.max(axis=0).argmax())])
            held_up[rates * _SLOW >= usual * self._allowance] = 0
            if not held_up.any():
                break
            found.append(int(held_up.max(axis=0).argmax()))
        return found

    def _link_outlook(
        self, worker: int, since: Reading, now: Reading, usual: Floats
    ) -> tuple[float, str]:
        """The seconds that it still needs at its recent rate, in the worse direction."""
        moved, earlier = (_both_ways(one.moved)[:, worker].sum(axis=1) for one in (now, since))
        rates = np.maximum((moved - earlier) / (now.at_s - since.at_s), 1)
        is_held_up = self._held_up(since, now, without=())[:, worker] > 0
        seconds = np.where(is_held_up, (now.expected[:, worker] - moved) / rates, 0)
        way = int(seconds.argmax())
        rate, others = show_size(rates[way]), show_size(usual[way, 0])
        return float(seconds[way]), f"{_VERBS[way]} {rate}/s where the others reach {others}/s"
