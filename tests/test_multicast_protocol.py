"""The repair and rate logic on a simulated link, in simulated time."""

import heapq
import random
from itertools import combinations, count

import pytest

from cdcnet.base.errors import MulticastError
from cdcnet.proto import datagrams
from cdcnet.proto.multicast import EVERYONE, Endpoint
from cdcnet.proto.rate import Pacer

KEY = bytes(range(32))
WORKERS, DATAGRAM_BYTES, TICK_S = 4, 1472, 0.025
GROUPS = dict(enumerate(combinations(range(WORKERS), 3)))


def endpoint(me, key=KEY, ceiling=None):
    mine = {group: members for group, members in GROUPS.items() if me in members}
    return Endpoint(key, me, WORKERS, mine, DATAGRAM_BYTES, Pacer(1, ceiling))


def deliver(receiver, datagram, arrived=0, now=0):
    return receiver.receive(memoryview(datagram), DATAGRAM_BYTES, arrived, now)


class Medium:
    """One link for all, with a queue of 100 ms, and faults at each receiver."""

    def __init__(
        self, seed, rate=2e6, loss=0.0, duplication=0.0, jitter_s=0.0, ceiling=None, slow_rate=None
    ):
        self.random = random.Random(seed)
        self.loss, self.duplication, self.jitter_s = loss, duplication, jitter_s
        self.rates, self.free_at = {"all": rate, "slow": slow_rate}, {"all": 0.0, "slow": 0.0}
        self.endpoints = [endpoint(me, ceiling=ceiling) for me in range(WORKERS)]
        self.clock_offsets = [self.random.uniform(0, 1e6) for _ in range(WORKERS)]
        self.in_flight, self.order = [], count()
        self.sent, self.overflowed, self.payload_bytes = [], 0, 0

    def _through(self, link, now, size):
        if self.free_at[link] - now > 0.1:
            self.overflowed += 1
            return None
        self.free_at[link] = max(self.free_at[link], now) + (size + 42) / self.rates[link]
        return self.free_at[link]

    def _send(self, now, sender, group, datagram):
        self.sent.append(datagram)
        crossed = self._through("all", now, len(datagram))
        for receiver in range(WORKERS) if group == EVERYONE else GROUPS[group]:
            at = crossed
            if at and receiver == 0 != sender and self.rates["slow"]:
                at = self._through("slow", at, len(datagram))
            if at and receiver != sender and self.random.random() >= self.loss:
                for _ in range(1 + (self.random.random() < self.duplication)):
                    late = self.random.uniform(0, self.jitter_s)
                    heapq.heappush(
                        self.in_flight, (at + late, next(self.order), receiver, datagram)
                    )

    def run(self, rounds, message_bytes):
        """Returns how long it took for every receiver to get exactly its messages."""
        expected, received = [[] for _ in range(WORKERS)], [[] for _ in range(WORKERS)]
        for sender, end in enumerate(self.endpoints):
            for number in reversed(range(rounds)):
                offered = {
                    g: self.random.randbytes(self.random.randint(1, 2 * message_bytes))
                    for g in GROUPS
                    if sender in GROUPS[g]
                }
                end.offer(number, {group: memoryview(data) for group, data in offered.items()})
                for group, data in offered.items():
                    self.payload_bytes += len(data)
                    for receiver in set(GROUPS[group]) - {sender}:
                        expected[receiver].append((number, data))
        for tick in range(1, 40_000):
            now = tick * TICK_S / WORKERS
            while self.in_flight and self.in_flight[0][0] <= now:
                at, _, receiver, datagram = heapq.heappop(self.in_flight)
                clock = at + self.clock_offsets[receiver]
                received[receiver] += deliver(self.endpoints[receiver], datagram, clock, now)
            for group, burst in self.endpoints[tick % WORKERS].transmit(lambda now=now: now):
                for datagram in burst:
                    self._send(now, tick % WORKERS, group, datagram)
            if all(end.is_delivered for end in self.endpoints):
                break
        assert list(map(sorted, received)) == list(map(sorted, expected))
        return now


@pytest.mark.parametrize("seed", range(12))
def test_every_message_arrives_once_under_loss_duplication_and_reordering(seed):
    medium = Medium(
        seed, loss=[0.01, 0.05, 0.3][seed % 3], duplication=0.1, jitter_s=0.02 * (seed % 2)
    )
    medium.run(rounds=5, message_bytes=4000)
    nonces = [datagram[:5] for datagram in medium.sent]
    assert len(set(nonces)) == len(nonces)
    assert max(map(len, medium.sent)) == DATAGRAM_BYTES


@pytest.mark.parametrize(
    ("rate", "loss", "slack"), [(6e5, 0, 1.2), (8e6, 0, 1.2), (2e6, 0.05, 1.5)]
)
def test_senders_find_the_rate_of_the_link(rate, loss, slack):
    medium = Medium(1, rate, loss)
    seconds = medium.run(rounds=10, message_bytes=int(rate / 12))
    assert seconds < slack * medium.payload_bytes / rate
    assert medium.overflowed < 0.1 * len(medium.sent)


def test_senders_follow_the_slowest_receiver():
    medium = Medium(2, rate=1e7, slow_rate=5e5)
    seconds = medium.run(rounds=10, message_bytes=80_000)
    assert medium.overflowed < 0.1 * len(medium.sent)
    assert seconds < 1.4 * (medium.payload_bytes / 2) / 5e5


def test_a_ceiling_holds():
    medium = Medium(3, rate=1e7, ceiling=1e5)
    assert medium.run(rounds=4, message_bytes=20_000) > medium.payload_bytes / WORKERS / 1e5


def burst_of(message, key=KEY, round_number=0):
    sender = endpoint(0, key)
    for number in range(round_number + 1):
        sender.offer(number, {0: memoryview(message)})
    return [
        burst
        for now in (0, 1)
        for group, burst in sender.transmit(lambda now=now: now)
        if group == 0
    ][-1]


def test_forged_stale_and_replayed_datagrams_are_dropped():
    receiver, (genuine,) = endpoint(1), burst_of(b"a secret message")
    assert b"secret" not in genuine
    for place in range(len(genuine)):
        forged = bytearray(genuine)
        forged[place] ^= 1
        assert deliver(receiver, forged) == []
    assert deliver(receiver, *burst_of(b"another attempt", key=bytes(32))) == []
    assert deliver(receiver, genuine) == [(0, b"a secret message")]
    assert deliver(receiver, genuine) == []


def test_a_burst_is_taken_whole_and_nothing_can_be_spliced_into_it():
    message = random.Random(0).randbytes(4000)
    first, middle, last = burst_of(message)
    assert deliver(endpoint(1), first + middle + last) == [(0, message)]
    receiver, foreign = endpoint(1), burst_of(bytes(4000), round_number=1)[1]
    assert deliver(receiver, first + foreign + last) == []
    assert deliver(receiver, middle) == [(0, message)]


def test_a_sender_stops_before_a_nonce_would_repeat():
    sealer = datagrams.Sealer(KEY, 0)
    sealer.number = 2**32 - 1
    with pytest.raises(MulticastError, match="nonces"):
        sealer.seal(b"one too many")
