"""What one receiver knows of one sender's multicast: what has come, what is missing, how late."""

from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from math import exp

from cdcnet.proto._bursts import Inflow
from cdcnet.proto.datagrams import CLOCK_MODULUS, MAX_NACK_COUNT, Nack, SendPosition

_LOSS_MEMORY_FRAGMENTS = 250
_LOSS_MEMORY_S = 0.25
_CLOCK_DRIFT = 1e-4


class Reassembly(Inflow):
    """The sender sends one message to each of `groups` in every round, in that order."""

    def __init__(self, sender: int, groups: Sequence[int]) -> None:
        super().__init__(groups)
        self.sender = sender
        self._groups = groups
        self._skipped: set[int] = set()  # These messages will not be sent, and are not yet due.

    @property
    def rounds(self) -> int:
        """How many rounds, from the first, have come whole."""
        return next(iter(self.open), self.unbegun) // max(len(self._groups), 1)

    @property
    def is_waiting(self) -> bool:
        return bool(self.open)

    def advance(self, frontier: SendPosition) -> None:
        """All before `frontier` has been sent, so what has not come of it is missing."""
        round_number, group, fragment = frontier
        if frontier > self.frontier:
            position = bisect_left(self._groups, group + (fragment > 0))
            self.begin(round_number * len(self._groups) + position, frontier)

    def expect_only(self, round_number: int, groups: Collection[int]) -> None:
        """The sender has no message for the other groups in this round."""
        first = round_number * len(self._groups)
        self._skipped.update(
            message for message, group in enumerate(self._groups, first) if group not in groups
        )

    def pass_over_skipped(self) -> None:
        while self.unbegun in self._skipped:
            self.begin(self.unbegun + 1, self.frontier)
        for message in self._skipped & self.open.keys():
            self._skipped.remove(message)
            del self.open[message]

    def nacks(self) -> Iterator[Nack]:
        newest = self.newest
        for message, fragments in self.open.items():
            round_number, position = divmod(message, len(self._groups))
            group = self._groups[position]
            if not fragments:
                yield Nack(self.sender, newest, round_number, group, 0, MAX_NACK_COUNT)
            if (round_number, group) == self.frontier[:2]:
                fragments = fragments[: self.frontier[2]]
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

    def __init__(self, inflow: Inflow) -> None:
        self._inflow = inflow
        self.delay_s = 0.0
        self.loss = 0.0
        self._offset: int | None = None
        self._least_s = self._least_at = 0.0
        self._counted = (0, 0)
        self._lost = self._sent = 0.0

    def time(self) -> None:
        """Update the delay: the latest trip, less the quickest trip seen."""
        if latest := self._inflow.latest:
            # Of two bursts, as one may have been stamped just before its sender was descheduled.
            bursts, arrived = (self._inflow.before_latest or latest, latest), latest[1]
            trip_s = min(self._trip_s(*burst) for burst in bursts)
            drift_s = _CLOCK_DRIFT * abs(arrived - self._least_at)
            self._least_s, self._least_at = min(self._least_s + drift_s, trip_s), arrived
            self.delay_s = trip_s - self._least_s

    def last_delay_s(self) -> float:
        """Returns the queueing delay of the very last burst."""
        self.time()
        return self._trip_s(*latest) - self._least_s if (latest := self._inflow.latest) else 0

    def _trip_s(self, clock: int, arrived: float) -> float:
        """Relative to the first trip, so that the clocks' offset and their wrapping drop out."""
        difference, half = int(arrived * 1e6) - clock, CLOCK_MODULUS // 2
        if self._offset is None:
            self._offset, self._least_at = difference, arrived
        return ((difference - self._offset + half) % CLOCK_MODULUS - half) / 1e6

    def count(self, sent: int, since_s: float) -> None:
        """Compare the sender's count of fragments for this receiver with what has come."""
        newly_sent = (sent - self._counted[0]) % (1 << 16)
        newly_lost = newly_sent - (self._inflow.received - self._counted[1])
        self._counted = (sent, self._inflow.received)
        kept = exp(-since_s / _LOSS_MEMORY_S) * (1 - 1 / _LOSS_MEMORY_FRAGMENTS) ** newly_sent
        self._sent, self._lost = self._sent * kept + newly_sent, self._lost * kept + newly_lost
        self.loss = max(0.0, self._lost / max(self._sent, _LOSS_MEMORY_FRAGMENTS / 5))
