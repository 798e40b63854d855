"""What one receiver knows of one sender's multicast: what has come, what is missing, how late."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby
from math import exp

from cdcnet.base.limits import MAX_BODY_BYTES
from cdcnet.proto.datagrams import CLOCK_MODULUS, MAX_NACK_COUNT, Fragments, Nack, Place

_MAX_ROUNDS_AHEAD = 64
_MAX_FRAGMENTS = MAX_BODY_BYTES // 512
_LOSS_MEMORY_FRAGMENTS = 250
_LOSS_MEMORY_S = 0.25
_CLOCK_DRIFT = 1e-4


class Reassembly:
    """The sender sends one message to each of `groups` in every round, in that order."""

    def __init__(self, sender: int, groups: Sequence[int]) -> None:
        self.sender = sender
        self._groups = groups
        self._position_of = {group: position for position, group in enumerate(groups)}
        # Messages are numbered across rounds. Those begun and not yet whole map to their fragments.
        self._open: dict[int, list[bytes]] = {}
        self._unbegun = 0
        self._frontier: Place = (0, 0, 0)

    @property
    def rounds(self) -> int:
        """How many rounds, from the first, have come whole."""
        return next(iter(self._open), self._unbegun) // max(len(self._groups), 1)

    @property
    def is_waiting(self) -> bool:
        return bool(self._open)

    def advance(self, frontier: Place) -> None:
        """All before `frontier` has been sent, so what has not come of it is missing."""
        round_number, group, fragment = frontier
        if frontier > self._frontier:
            position = bisect_left(self._groups, group + (fragment > 0))
            self._begin(round_number * len(self._groups) + position, frontier)

    def add(self, piece: Fragments) -> bytes | None:
        """The message that these fragments complete, if any. Repeats change nothing."""
        position = self._position_of.get(piece.group)
        end = piece.first + len(piece.payloads)
        if position is None or not end <= piece.in_message <= _MAX_FRAGMENTS:
            return None
        message = piece.round * len(self._groups) + position
        frontier = (piece.round, piece.group, end)
        if message >= self._unbegun:
            self._begin(message + 1, frontier)
        elif frontier > self._frontier:
            self._frontier = frontier
        fragments = self._open.get(message)
        if fragments is None:
            return None
        if not fragments:
            fragments += [b""] * piece.in_message
        if len(fragments) != piece.in_message:
            return None
        fragments[piece.first : end] = piece.payloads
        # The search runs only once the end has come, so a long message is not scanned each time.
        if not fragments[-1] or not all(fragments):
            return None
        del self._open[message]
        return b"".join(fragments)

    def _begin(self, due: int, frontier: Place) -> None:
        if due - self._unbegun <= _MAX_ROUNDS_AHEAD * len(self._groups):
            self._frontier = frontier
            while self._unbegun < due:
                self._open[self._unbegun] = []
                self._unbegun += 1

    def nacks(self, newest: int) -> Iterator[Nack]:
        for message, fragments in self._open.items():
            round_number, position = divmod(message, len(self._groups))
            group = self._groups[position]
            if not fragments:
                yield Nack(self.sender, newest, round_number, group, 0, MAX_NACK_COUNT)
            if (round_number, group) == self._frontier[:2]:
                fragments = fragments[: self._frontier[2]]
            first = 0
            for missing, run in groupby(not fragment for fragment in fragments):
                count = len(list(run))
                if missing:
                    yield Nack(
                        self.sender, newest, round_number, group, first, min(count, MAX_NACK_COUNT)
                    )
                first += count


class Path:
    """The queueing delay and the loss from one sender. The two clocks need not agree."""

    def __init__(self) -> None:
        self.newest = 0
        # The sender's clock and the arrival of two bursts, as one may have been stamped just before
        # its sender was descheduled.
        self.latest: deque[tuple[int, float]] = deque(maxlen=2)
        self.received = 0
        self.delay_s = 0.0
        self.loss = 0.0
        self._offset: int | None = None
        self._least_s = self._least_at = 0.0
        self._counted = (0, 0)
        self._lost = self._sent = 0.0

    def time(self) -> None:
        """Update the delay: the latest trip, less the quickest trip seen."""
        if self.latest:
            trip_s, arrived = min(self._trip_s(*burst) for burst in self.latest), self.latest[-1][1]
            drift_s = _CLOCK_DRIFT * abs(arrived - self._least_at)
            self._least_s, self._least_at = min(self._least_s + drift_s, trip_s), arrived
            self.delay_s = trip_s - self._least_s

    def last_delay_s(self) -> float:
        """Of the very last burst."""
        self.time()
        return self._trip_s(*self.latest[-1]) - self._least_s

    def _trip_s(self, clock: int, arrived: float) -> float:
        """Relative to the first trip, so that the clocks' offset and their wrapping drop out."""
        difference, half = int(arrived * 1e6) - clock, CLOCK_MODULUS // 2
        if self._offset is None:
            self._offset, self._least_at = difference, arrived
        return ((difference - self._offset + half) % CLOCK_MODULUS - half) / 1e6

    def count(self, sent: int, since_s: float) -> None:
        """Compare the sender's count of fragments for this receiver with what has come."""
        newly_sent = (sent - self._counted[0]) % (1 << 16)
        newly_lost = newly_sent - (self.received - self._counted[1])
        self._counted = (sent, self.received)
        kept = exp(-since_s / _LOSS_MEMORY_S) * (1 - 1 / _LOSS_MEMORY_FRAGMENTS) ** newly_sent
        self._sent, self._lost = self._sent * kept + newly_sent, self._lost * kept + newly_lost
        self.loss = max(0.0, self._lost / max(self._sent, _LOSS_MEMORY_FRAGMENTS / 5))
