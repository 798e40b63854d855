"""A simulated network for the real multicast protocol, in simulated time."""

import heapq
import random
from collections import defaultdict
from itertools import combinations, count

import numpy as np

from cdcnet.proto.multicast import EVERYONE, Endpoint
from cdcnet.proto.rate import Pacer

KEY = bytes(range(32))
DATAGRAM_BYTES, FRAME_HEADER_BYTES = 1472, 42
LEAST_QUEUE_BYTES = 16_000
TRIPLES = dict(enumerate(combinations(range(4), 3)))


def ring_groups(workers, size):
    """Each worker is in equally many, with peers at every distance."""
    pick = random.Random(0)
    shapes = [pick.sample(range(workers), size) for _ in range(3)]
    groups = [
        [(one + turn) % workers for one in shape] for shape in shapes for turn in range(workers)
    ]
    return dict(enumerate(groups))


def endpoint(me, key=KEY, ceiling=None, groups=TRIPLES):
    mine = {group: members for group, members in groups.items() if me in members}
    workers = 1 + max(map(max, groups.values()))
    return Endpoint(key, me, workers, mine, DATAGRAM_BYTES, Pacer(1, ceiling))


def deliver(receiver, datagram, arrived=0, now=0):
    burst = np.array([[0, len(datagram), DATAGRAM_BYTES, arrived]], float)
    return receiver.receive(datagram, burst, now)


class Medium:
    """Links of `rate` bytes a second with tail-drop queues, and faults at each receiver.

    With a `slow_rate`, worker 0 receives through a link of its own.
    """

    def __init__(
        self,
        seed,
        rate=2e6,
        *,
        network="shared",
        queue_s=0.1,
        groups=TRIPLES,
        loss=0.0,
        duplication=0.0,
        jitter_s=0.0,
        ceiling=None,
        slow_rate=None,
    ):
        self.random, self.groups = random.Random(seed), groups
        self.rate, self.slow_rate, self.network, self.queue_s = rate, slow_rate, network, queue_s
        self.loss, self.duplication, self.jitter_s = loss, duplication, jitter_s
        self.workers = range(1 + max(map(max, groups.values())))
        self.endpoints = [endpoint(me, ceiling=ceiling, groups=groups) for me in self.workers]
        self.clock_offsets = [self.random.uniform(0, 1e6) for _ in self.workers]
        self.free_at = defaultdict(float)
        self.in_flight, self.order = [[] for _ in self.workers], count()
        self.sent, self.overflowed, self.payload_bytes = [], 0, 0

    @property
    def wire_bytes(self):
        return sum(map(len, self.sent)) + FRAME_HEADER_BYTES * len(self.sent)

    def _through(self, link, rate, now, size):
        if self.free_at[link] - now > max(self.queue_s, LEAST_QUEUE_BYTES / rate):
            self.overflowed += 1
            return None
        self.free_at[link] = max(self.free_at[link], now) + (size + FRAME_HEADER_BYTES) / rate
        return self.free_at[link]

    def _send(self, now, sender, group, datagram):
        self.sent.append(datagram)
        crossed, size = now, len(datagram)
        if self.network != "switched":
            link = "all" if self.network == "shared" else ("out", sender)
            crossed = self._through(link, self.rate, now, size)
        for receiver in self.workers if group == EVERYONE else self.groups[group]:
            at = crossed if receiver != sender else None
            if at and self.network == "switched":
                at = self._through(("in", receiver), self.rate, at, size)
            if at and receiver == 0 and self.slow_rate:
                at = self._through("slow", self.slow_rate, at, size)
            if at and self.random.random() >= self.loss:
                for _ in range(1 + (self.random.random() < self.duplication)):
                    late = at + self.random.uniform(0, self.jitter_s)
                    heapq.heappush(self.in_flight[receiver], (late, next(self.order), datagram))

    def _offer(self, rounds, message_bytes):
        """Returns what each worker should get."""
        expected = [[] for _ in self.workers]
        for sender, end in enumerate(self.endpoints):
            for number in reversed(range(rounds)):
                offered = {
                    group: self.random.randbytes(self.random.randint(1, 2 * message_bytes))
                    for group, members in self.groups.items()
                    if sender in members
                }
                end.offer(number, {group: memoryview(data) for group, data in offered.items()})
                for group, data in offered.items():
                    self.payload_bytes += len(data)
                    for receiver in set(self.groups[group]) - {sender}:
                        expected[receiver].append((number, data))
        return expected

    def run(self, rounds, message_bytes, idle_s=0.3):
        """Returns how long it took for every receiver to get exactly its messages."""
        turns = [(self.random.uniform(0.001, 0.025), worker) for worker in self.workers]
        received, expected, last_at = [[] for _ in self.workers], None, 0
        heapq.heapify(turns)
        while expected is None or not all(end.is_delivered for end in self.endpoints):
            now, worker = heapq.heappop(turns)
            assert now < 300
            if expected is None and now >= idle_s:
                expected = self._offer(rounds, message_bytes)
                # An offer ends a pause. The workers do not all finish mapping at once.
                others = [one for _, one in turns]
                turns = sorted((now + self.random.uniform(0, 0.025), one) for one in others)
            end, waiting = self.endpoints[worker], self.in_flight[worker]
            while end.needs_news(now) and waiting and waiting[0][0] <= now:
                at, _, datagram = heapq.heappop(waiting)
                if completed := deliver(end, datagram, at + self.clock_offsets[worker], now):
                    received[worker] += completed
                    last_at = now
            for group, burst in end.transmit(lambda now=now: now):
                for datagram in burst:
                    self._send(now, worker, group, datagram)
            heapq.heappush(turns, (now + end.pause_s * self.random.uniform(1, 1.1), worker))
        assert list(map(sorted, received)) == list(map(sorted, expected))
        return last_at - idle_s
