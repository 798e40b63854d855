"""One worker's end of reliable multicast: datagrams and time in, datagrams and messages out.

Each worker multicasts a small report to all, as often as the link's rate allows. It says how far
its own sending has got, how each peer's traffic arrives, and what it misses. Reports carry state
and not events, so losing one costs only time.

In a shuffle, every member of a group sends to it. Where files are placed, each group has one
sender, which may go on without a receiver that holds it back.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest
from math import ceil
from statistics import median_low
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from numpy.typing import NDArray

from cdcnet.base.arrays import Buffer
from cdcnet.proto import datagrams
from cdcnet.proto._bursts import Inflow, Opener, Sealer
from cdcnet.proto.datagrams import CLOCK_MODULUS, Nack, ReceiverReport, SendPosition, View
from cdcnet.proto.rate import STEP_S, SURE_OVERFLOW_LOSS, News, Pace, Pacer
from cdcnet.proto.reassembly import Path, Reassembly

EVERYONE = -1  # This is the group of the reports.
SENDERS = -2  # A worker that only receives files reports to this group, so its like are spared.
_BURST_BYTES = 60_000  # what one system call can carry
_BURST_DATAGRAMS = 40
_WHOLE_BURST = 4  # so short a message is not split for the sake of pacing, if the link is fast
_TICK_OF_TARGET = 0.7
_IDLE_PAUSE_S = 2 * STEP_S
_REPORTS_AT_ONCE = 4
_REPORTS_SHARE = 0.015  # Reports take this share of the link.
_REPORT_INTERVAL_PER_WORKER_S = 0.006  # at the least, as everyone reads every report
_STEADY_REPORT_INTERVAL_PER_WORKER_S = 0.012  # once a shuffle has found its rate
_LONGEST_REPORT_INTERVAL_S = 0.6
_HURRY = 3  # once only repairs are left
_OVERDUE_INTERVALS = 3
_SILENCE_S = 0.45  # more than that
_COMPARED_SENDERS = 3
_EAGER_REPORTS = 15  # While a sender of files finds its rate, it needs news sooner.
_MAX_DELAY_MS = 255
_UNHEARD = Pace(level=0, delay_s=0.0)


def _stamp(seconds: float) -> int:
    return int(seconds * 1e6) % CLOCK_MODULUS


@dataclass
class _Message:
    round: int
    group: int
    data: memoryview
    last_sent_as: list[int]  # each fragment's datagram number; 0 while it is waiting to be sent


@dataclass
class _Peer:
    reassembly: Reassembly
    path: Path
    is_receiver: bool
    heard_at: float | None = None
    last_report: int = 0
    view: View = field(default_factory=View)
    own_delay_s: float = 0.0  # This is its view's delay, less what was common at the time.
    overdue_at: float = 0.0
    pace: Pace = _UNHEARD
    rounds: int = 0
    sent: int = 0
    has_nacked: bool = False  # This is since `feedback` was last called.
    stored_rounds: int | None = None  # If it is set, only these count as received.

    @property
    def reported_rounds(self) -> int:
        return self.reassembly.rounds if self.stored_rounds is None else self.stored_rounds


class Feedback(NamedTuple):
    """What a receiver has last said of this sender's traffic."""

    rounds: int
    delay_s: float
    loss: float
    wants_repairs: bool


class Endpoint:
    def __init__(
        self,
        key: bytes,
        me: int,
        workers: int,
        members: Mapping[int, Sequence[int]],
        datagram_bytes: int,
        pacer: Pacer,
        senders: Mapping[int, int] | None = None,
    ) -> None:
        """`members` are those of each group that this worker is in.

        `senders` has the one sender of each group, where files are placed.
        """
        self._places_files = senders is not None
        self._only_receives = senders is not None and me not in senders.values()
        self._sealer = Sealer(AESGCM(key), me)
        self._me = me
        self._workers = workers
        self._pacer = pacer
        self._payload_bytes = datagram_bytes - datagrams.FRAGMENT_OVERHEAD_BYTES
        self._burst = max(1, min(_BURST_BYTES // datagram_bytes, _BURST_DATAGRAMS))
        self._nack_room = datagrams.nack_room(datagram_bytes, workers)
        self._peers: dict[int, _Peer] = {}
        for worker in set(range(workers)) - {me}:
            shared = sorted(group for group in members if worker in members[group])
            theirs = [group for group in shared if not senders or senders[group] == worker]
            is_receiver = any(not senders or senders[group] == me for group in shared)
            if self._places_files and not (theirs or is_receiver):
                continue
            reassembly = Reassembly(worker, theirs)
            self._peers[worker] = _Peer(reassembly, Path(reassembly), is_receiver)
            self._peers[worker].stored_rounds = 0 if self._places_files else None
        self._inflows: dict[int, Inflow] = {
            worker: peer.reassembly for worker, peer in self._peers.items()
        }
        self._ignored: Collection[int] = ()
        self._eager_reports = _EAGER_REPORTS if self._places_files else 0
        self._receivers = {
            group: [self._peers[worker] for worker in members[group] if worker != me]
            for group in members
            if not senders or senders[group] == me
        }
        self._opener = Opener(
            AESGCM(key),
            self._inflows,
            {group: len(its_members) - 1 for group, its_members in members.items()},
            self._on_report,
        )
        self._headers_share = 1 + datagrams.FRAME_HEADER_BYTES / datagram_bytes
        self._kept: dict[int, dict[int, _Message]] = {}
        self._next_round = 0
        self._fresh: deque[_Message] = deque()
        self._fresh_fragment = 0
        self._repairs: deque[tuple[_Message, int]] = deque()
        self._report_bytes = datagrams.report_bytes(workers) + datagrams.FRAME_HEADER_BYTES
        self._reported_at = self._report_due = -float("inf")
        self._adapted_at: float | None = None
        self._common_delay_s = 0.0
        self._was_overrun = self._is_receiving = False
        self.repairs = 0
        # Each step of the rate control chooses these anew.
        self._report_interval_s = self.tick_s = STEP_S
        self._choose_intervals()

    @property
    def is_sending(self) -> bool:
        return bool(self._fresh or self._repairs)

    @property
    def is_delivered(self) -> bool:
        return not self._kept

    @property
    def pause_s(self) -> float:
        """How long `transmit` can wait now, unless a round is offered meanwhile."""
        is_busy = self._kept or self._is_receiving or self._places_files
        return self.tick_s if is_busy else _IDLE_PAUSE_S

    def needs_news(self, now: float) -> bool:
        """Whether `transmit` would now act on what has been received, and not only send."""
        only_sends = self.is_sending and self._pacer.is_steady
        return not only_sends or self._is_step_due(now) or self._is_report_due(now)

    @property
    def bytes_per_s(self) -> float:
        return self._pacer.bytes_per_s

    @property
    def sent_rounds(self) -> int:
        """How many rounds have been sent at least once."""
        return self._fresh[0].round if self._fresh else self._next_round

    @property
    def kept_rounds(self) -> int:
        """How many rounds have been offered, and have not yet reached all their receivers."""
        return len(self._kept)

    @property
    def received_rounds(self) -> dict[int, int]:
        """How many of this sender's rounds each of its receivers has."""
        return {worker: peer.rounds for worker, peer in self._peers.items() if peer.is_receiver}

    def feedback(self) -> dict[int, Feedback]:
        """Returns what each receiver has last said."""
        found = {}
        for worker, rounds in self.received_rounds.items():
            peer = self._peers[worker]
            found[worker] = Feedback(
                rounds, peer.view.delay_ms / 1000, peer.view.loss / 255, peer.has_nacked
            )
            peer.has_nacked = False
        return found

    def ignore(self, receivers: Collection[int]) -> None:
        """Until the next call, these get no repairs, and do not set the pace."""
        self._ignored = receivers

    def drop_receiver(self, worker: int) -> None:
        self._peers[worker].is_receiver = False
        self._release_delivered()

    def drop_sender(self, worker: int) -> None:
        """Take no more of its messages. Its reports still count."""
        peer = self._peers[worker]
        peer.reassembly = self._inflows[worker] = Reassembly(worker, [])
        peer.path = Path(peer.reassembly)

    def reassembly_from(self, sender: int) -> Reassembly:
        return self._peers[sender].reassembly

    def acknowledge(self, sender: int, rounds: int, at_once: bool) -> None:
        """So many of its rounds are on the disk. A slow disk thus holds the sender back."""
        self._peers[sender].stored_rounds = rounds
        if at_once:
            self._report_due = -float("inf")

    def unheard(self) -> list[int]:
        return [worker for worker, peer in self._peers.items() if peer.heard_at is None]

    def stalled(self, now: float, patience_s: float) -> list[int]:
        """Peers that have gone silent, or whose data does not come though it is asked for."""
        return [
            worker
            for worker, peer in self._peers.items()
            if peer.heard_at is not None and now - peer.reassembly.progress_at > patience_s
        ]

    def note_overrun(self) -> None:
        """This worker's own buffer has dropped datagrams. That is no noise, however few."""
        self._was_overrun = True

    def offer(self, round_number: int, messages: Mapping[int, memoryview]) -> None:
        """Queue one round's message for each group. Rounds may be offered in any order."""
        self._kept[round_number] = {
            group: _Message(round_number, group, data, [0] * -(len(data) // -self._payload_bytes))
            for group, data in sorted(messages.items())
        }
        while self._next_round in self._kept:
            self._fresh.extend(self._kept[self._next_round].values())
            self._next_round += 1

    def receive(
        self, data: Buffer, bursts: NDArray[np.float64], now: float
    ) -> list[tuple[int, bytes]]:
        """As `Opener.open`. The times of arrival may be by any clock."""
        return self._opener.open(data, bursts, now)

    def transmit(self, time: Callable[[], float]) -> Iterator[tuple[int, list[bytes]]]:
        """What to send now: a group, and datagrams of which only the last may be short."""
        now = time()
        if self._is_step_due(now):
            self._adapt(now)
        if self._is_report_due(now):  # Reports go first, as a full queue drops the end of a burst.
            self._plan_next_report(now)
            for report in self._reports(time):
                yield SENDERS if self._only_receives else EVERYONE, [self._sealer.seal(report)]
        allowance, spent = self._pacer.allowance(now), 0
        whole = min(self._pacer.bytes_per_s * self.tick_s / self._payload_bytes, _WHOLE_BURST)
        while spent < allowance and self.is_sending:
            room = min(self._burst, int(max((allowance - spent) / self._payload_bytes, whole, 1)))
            message, fragments = self._next_repair() if self._repairs else self._next_fresh(room)
            burst = self._seal(message, fragments, _stamp(time()))
            for peer in self._receivers[message.group]:
                peer.sent += len(burst)
            spent += sum(map(len, burst)) + datagrams.FRAME_HEADER_BYTES * len(burst)
            yield message.group, burst
        self._pacer.spend(spent, self.is_sending)

    def _next_repair(self) -> tuple[_Message, range]:
        message, fragment = self._repairs.popleft()
        self.repairs += 1
        return message, range(fragment, fragment + 1)

    def _next_fresh(self, room: int) -> tuple[_Message, range]:
        message, first = self._fresh[0], self._fresh_fragment
        self._fresh_fragment = end = min(first + room, len(message.last_sent_as))
        if end == len(message.last_sent_as):
            self._fresh.popleft()
            self._fresh_fragment = 0
        return message, range(first, end)

    def _seal(self, message: _Message, fragments: range, clock: int) -> list[bytes]:
        sealer, first, end = self._sealer, fragments.start, fragments.stop
        burst = sealer.seal_fragments(
            clock, message.round, message.group, message.data, self._payload_bytes, first, end
        )
        message.last_sent_as[first:end] = range(sealer.number + 1 - len(burst), sealer.number + 1)
        return burst

    def _on_report(self, sender: int, number: int, plain: bytes, now: float) -> None:
        peer = self._peers[sender]
        if number > peer.last_report and (report := datagrams.parse_report(plain, self._me)):
            peer.last_report = number
            self._take_report(peer, report, now)

    def _take_report(self, peer: _Peer, report: ReceiverReport, now: float) -> None:
        if not peer.reassembly.is_waiting:
            peer.reassembly.progress_at = now
        peer.path.count(report.view.sent, now - (peer.heard_at or now))
        peer.heard_at, peer.view = now, report.view
        peer.own_delay_s = max(report.view.delay_ms / 1000 - self._common_delay_s, 0)
        peer.overdue_at = now + _OVERDUE_INTERVALS * report.interval_cs / 100
        peer.pace = Pace(report.level, report.delay_ms / 1000)
        peer.reassembly.advance(report.frontier)
        peer.has_nacked |= bool(report.nacks)
        if self._is_heeded(peer):
            for nack in report.nacks:
                self._queue_repairs(nack)
        if gained := (peer.view.rounds - peer.rounds) % 256:
            peer.rounds += gained
            self._release_delivered()

    def _is_heeded(self, peer: _Peer) -> bool:
        return peer.is_receiver and peer.reassembly.sender not in self._ignored

    def _release_delivered(self) -> None:
        rounds = (peer.rounds for peer in self._peers.values() if peer.is_receiver)
        delivered = min(rounds, default=self._next_round)
        self._kept = {number: kept for number, kept in self._kept.items() if number >= delivered}

    def _queue_repairs(self, nack: Nack) -> None:
        message = self._kept.get(nack.round, {}).get(nack.group)
        if message is None:
            return
        for fragment in range(len(message.last_sent_as))[nack.first : nack.first + nack.fragments]:
            # Unless something later has reached that receiver, the last copy may be on its way.
            if 0 < message.last_sent_as[fragment] <= nack.newest:
                message.last_sent_as[fragment] = 0
                self._repairs.append((message, fragment))

    def _is_step_due(self, now: float) -> bool:
        return self._adapted_at is None or now + self.tick_s / 2 >= self._adapted_at + STEP_S

    def _adapt(self, now: float) -> None:
        seconds = now - self._adapted_at if self._adapted_at is not None else STEP_S
        # A queue that all arrivals have waited in shows here at once, and in reports only later.
        latest = [
            (p.reassembly.latest[1], n) for n, p in self._peers.items() if p.reassembly.latest
        ]
        paths = [self._peers[worker].path for _, worker in sorted(latest)[-_COMPARED_SENDERS:]]
        self._common_delay_s = min((path.last_delay_s() for path in paths), default=0)
        heard = [p for p in self._peers.values() if self._is_heeded(p) and p.heard_at is not None]
        # A report that is overdue was held up or dropped by a queue, whatever the last one said.
        overdue_s = max((now - peer.overdue_at for peer in heard), default=0)
        if self._places_files and heard:  # One that has died must not stop the rest.
            overdue_s = median_low(now - peer.overdue_at for peer in heard)
            heard = [peer for peer in heard if now - peer.overdue_at <= max(overdue_s, 0)]
        delay_s = self._common_delay_s + max((peer.own_delay_s for peer in heard), default=0)
        loss = max((peer.view.loss for peer in heard), default=0) / 255
        news = News(
            delay_s=min(max(delay_s, overdue_s, 0), _MAX_DELAY_MS / 1000),
            common_delay_s=self._common_delay_s,
            seen_delay_s=max((peer.view.delay_ms for peer in heard), default=0) / 1000,
            loss=1.0 if overdue_s > _SILENCE_S else loss,
            arrived_bytes=self._opener.arrived_bytes * self._headers_share,
            others=[peer.pace for peer in self._peers.values()],
            report_interval_s=self._report_interval_s,
        )
        self._pacer.adapt(seconds, news)
        self._is_receiving = self._opener.arrived_bytes > 0
        self._adapted_at, self._opener.arrived_bytes = now, 0.0
        self._choose_intervals()

    def _choose_intervals(self) -> None:
        self._report_interval_s = self._wanted_report_interval_s()
        # A tick's burst must fit the queue. A lone sender's is as large as a whole shuffle's.
        self.tick_s = self._pacer.target_s * _TICK_OF_TARGET / (2 if self._places_files else 1)
        if self._only_receives:
            self.tick_s = STEP_S

    def _wanted_report_interval_s(self) -> float:
        affordable_s = self._report_bytes / (_REPORTS_SHARE * self._pacer.share_bytes_per_s)
        per_worker_s = _REPORT_INTERVAL_PER_WORKER_S
        if not self.is_sending and not self.is_delivered:
            affordable_s /= _HURRY
        elif self._pacer.is_steady and not self._places_files:
            per_worker_s = _STEADY_REPORT_INTERVAL_PER_WORKER_S
        least_s = max(STEP_S, self._workers * per_worker_s)
        if self._is_eager():
            return least_s
        return min(max(affordable_s, least_s), _LONGEST_REPORT_INTERVAL_S)

    def _is_eager(self) -> bool:
        return self._eager_reports > 0 and any(one.received for one in self._inflows.values())

    def _is_report_due(self, now: float) -> bool:
        due = min(self._report_due, self._reported_at + self._report_interval_s)
        return now + self.tick_s / 2 >= due

    def _plan_next_report(self, now: float) -> None:
        self._reported_at, self._report_due = now, now + self._report_interval_s
        if self._is_eager():
            # The receivers take turns, so that the sender always has fresh news.
            is_first = self._eager_reports == _EAGER_REPORTS
            self._report_due -= is_first * self._report_interval_s * self._me / self._workers
            self._eager_reports -= 1

    def _reports(self, time: Callable[[], float]) -> Iterator[bytes]:
        views = [View()] * self._workers
        wishes = []
        least_loss, self._was_overrun = SURE_OVERFLOW_LOSS * self._was_overrun, False
        for worker, peer in self._peers.items():
            path = peer.path
            path.time()
            views[worker] = View(
                peer.sent % (1 << 16),
                min(int(max(path.loss, least_loss) * 255), 255),
                min(int(path.delay_s * 1000), _MAX_DELAY_MS),
                peer.reported_rounds % 256,
            )
            if peer.reassembly.is_waiting:
                wishes.append(peer.reassembly.nacks())
        frontier: SendPosition = (self._next_round, 0, 0)
        if self._fresh:
            frontier = (self._fresh[0].round, self._fresh[0].group, self._fresh_fragment)
        interval_s = max(self._report_interval_s, self.pause_s)
        pace = (self._pacer.level, round(self._pacer.delay_s * 1000), ceil(interval_s * 100))
        # Each sender's oldest first, so that no sender's losses crowd out another's.
        nacks = filter(None, chain.from_iterable(zip_longest(*wishes)))
        for index in range(_REPORTS_AT_ONCE):
            some = list(islice(nacks, self._nack_room))
            if index and not some:
                return
            yield datagrams.pack_report(_stamp(time()), frontier, pace, views, some)
