"""How fast a multicast sender may go, from the delay and the loss of its worst receiver.

The rate is a window over a round trip, so a growing queue slows the sender at once. The window
moves slowly, toward a short standing queue. Delay leads because loss alone cannot tell a full
queue from a noisy radio link.
"""

REPORT_INTERVAL_S = 0.05

_BASE_TRIP_S = 0.12  # covers the age of a report
_TARGET_DELAY_S = 0.03
_START_BYTES_PER_S = 200_000
_START_GROWTH = 1.5
_GAIN = 0.025
_IDLE_GAIN = 0.04  # more for each report in a row that finds no queue
_MAX_GROWTH = 0.25
_MAX_CUT = 0.25
_ADDED_BYTES = 700  # the additive part, which evens out senders and holds its own against TCP
_LOSS_GAIN = 0.15
_RANDOM_LOSS = 0.09  # more than this is taken for overflow
_LEAST_WINDOW_BYTES = 1500
_BURST_S = 0.04


class Pacer:
    def __init__(self, weight: float, ceiling_bytes_per_s: float | None) -> None:
        """`weight` is this sender's traffic over the average's, so that all end together."""
        self._weight = weight
        self._ceiling = ceiling_bytes_per_s or float("inf")
        self._window = _START_BYTES_PER_S * weight * _BASE_TRIP_S
        self._delay_s = 0.0
        self._starting = True
        self._reports_without_queue = 0
        self._held_back = False
        self._credit = 0.0
        self._credited_at: float | None = None

    @property
    def bytes_per_s(self) -> float:
        return min(self._window / (_BASE_TRIP_S + self._delay_s), self._ceiling)

    def allowance(self, now: float) -> float:
        """The bytes that may leave now. A datagram may overdraw it."""
        waited = now - (now if self._credited_at is None else self._credited_at)
        rate = self.bytes_per_s
        self._credit, self._credited_at = min(self._credit + rate * waited, rate * _BURST_S), now
        return self._credit

    def spend(self, sent_bytes: int, more_waiting: bool) -> None:
        self._credit -= sent_bytes
        self._held_back |= more_waiting

    def adapt(self, delay_s: float, loss: float) -> None:
        """Call once in each report interval."""
        self._delay_s = delay_s
        wants_more = self._held_back and self.bytes_per_s < self._ceiling
        self._held_back = False
        if self._starting:
            if delay_s > _TARGET_DELAY_S / 2 or loss > _RANDOM_LOSS:
                self._starting = False
                self._window /= _START_GROWTH**0.5
            elif wants_more:
                self._window *= _START_GROWTH
            return
        empty = delay_s < _TARGET_DELAY_S / 6 and loss < _RANDOM_LOSS / 2
        self._reports_without_queue = self._reports_without_queue + 1 if empty and wants_more else 0
        change = (
            _GAIN * (1 - delay_s / _TARGET_DELAY_S)
            + _IDLE_GAIN * self._reports_without_queue
            + _ADDED_BYTES * self._weight / self._window
            - _LOSS_GAIN * loss
            - max(0.0, loss - _RANDOM_LOSS)
        )
        change = max(-_MAX_CUT, min(change, _MAX_GROWTH if wants_more else 0.0))
        self._window = max(self._window * (1 + change), _LEAST_WINDOW_BYTES)
