"""What one receiver knows of one sender's multicast: what has come, what is missing, how late."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import groupby

from cdcnet.limits import MAX_BODY_BYTES
from cdcnet.proto.datagrams import CLOCK_MODULUS, MAX_NACK_COUNT, Fragment, Nack, Place

_MAX_ROUNDS_AHEAD = 64
_MAX_FRAGMENTS = MAX_BODY_BYTES // 512
_LOSS_MEMORY_FRAGMENTS = 250
_LOSS_MEMORY_REPORTS = 20
_CLOCK_DRIFT = 1e-4


class Reassembly:
    """The sender sends one message to each of `groups` in every round, in that order."""

    def __init__(self, sender: int, groups: Sequence[int]) -> None:
        self.sender = sender
        self._groups = groups
        self._position_of = {group: position for position, group in enumerate(groups)}
        # Messages are numbered across rounds. Those begun and not yet whole map to their fragments.
        self._open: dict[int, list[bytes | memoryview | None]] = {}
        self._unbegun = 0
        self._frontier = Place(0, 0, 0)

    @property
    def rounds(self) -> int:
        """How many rounds, from the first, have come whole."""
        return next(iter(self._open), self._unbegun) // max(len(self._groups), 1)

    @property
    def is_waiting(self) -> bool:
        return bool(self._open)

    def advance(self, frontier: Place) -> None:
        """All before `frontier` has been sent, so what has not come of it is missing."""
        if self._frontier < frontier and frontier.round < self.rounds + _MAX_ROUNDS_AHEAD:
            self._frontier = frontier
            position = bisect_left(self._groups, frontier.group + (frontier.fragment > 0))
            due = frontier.round * len(self._groups) + position
            for message in range(self._unbegun, due):
                self._open[message] = []
            self._unbegun = max(self._unbegun, due)

    def add(self, piece: Fragment) -> bytes | None:
        """The message that this fragment completes, if any. Repeats change nothing."""
        position = self._position_of.get(piece.group)
        if position is None or not piece.fragment < piece.fragments <= _MAX_FRAGMENTS:
            return None
        self.advance(Place(piece.round, piece.group, piece.fragment + 1))
        message = piece.round * len(self._groups) + position
        fragments = self._open.get(message)
        if fragments is None:
            return None
        if not fragments:
            fragments += [None] * piece.fragments
        if len(fragments) != piece.fragments:
            return None
        fragments[piece.fragment] = piece.payload
        # The search runs only once the end has come, so a long message is not scanned each time.
        if fragments[-1] is None or None in fragments:
            return None
        del self._open[message]
        return b"".join(fragments)  # type: ignore[arg-type]

    def nacks(self, newest: int) -> Iterator[Nack]:
        for message, fragments in self._open.items():
            round_number, position = divmod(message, len(self._groups))
            group = self._groups[position]
            if not fragments:
                yield Nack(self.sender, newest, round_number, group, 0, MAX_NACK_COUNT)
            if (round_number, group) == self._frontier[:2]:
                fragments = fragments[: self._frontier.fragment]
            first = 0
            for missing, run in groupby(fragment is None for fragment in fragments):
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
        self.received = 0
        self._offset: int | None = None
        self._least_s = self._least_at = 0.0
        self._recent_s = (0.0, 0.0)
        self._counted = (0, 0)
        self._lost = self._sent = 0.0

    @property
    def delay_s(self) -> float:
        # The lesser of two, as a sender may be descheduled between stamping and sending.
        return max(0.0, min(self._recent_s) - self._least_s)

    @property
    def loss(self) -> float:
        return max(0.0, self._lost / max(self._sent, _LOSS_MEMORY_FRAGMENTS / 5))

    def time(self, clock: int, arrived: float) -> None:
        difference = int(arrived * 1e6) - clock
        if self._offset is None:
            self._offset, self._least_at = difference, arrived
        half = CLOCK_MODULUS // 2
        delay_s = ((difference - self._offset + half) % CLOCK_MODULUS - half) / 1e6
        drift_s = _CLOCK_DRIFT * abs(arrived - self._least_at)
        self._least_s, self._least_at = min(self._least_s + drift_s, delay_s), arrived
        self._recent_s = (self._recent_s[1], delay_s)

    def count(self, sent: int) -> None:
        """Compare the sender's count of fragments for this receiver with what has come."""
        newly_sent = (sent - self._counted[0]) % (1 << 16)
        newly_lost = newly_sent - (self.received - self._counted[1])
        self._counted = (sent, self.received)
        kept = (1 - 1 / _LOSS_MEMORY_REPORTS) * (1 - 1 / _LOSS_MEMORY_FRAGMENTS) ** newly_sent
        self._sent, self._lost = self._sent * kept + newly_sent, self._lost * kept + newly_lost
