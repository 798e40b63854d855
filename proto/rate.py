"""How fast a multicast sender may go, from the delay and the loss of its worst receiver.

The rate is a window over a round trip, so a growing queue slows the sender at once. The window
moves slowly, toward a short standing queue. Delay leads because loss alone cannot tell a full
queue from a noisy radio link.

A shuffle ends with its slowest sender. So senders publish their windows, scaled by how much each
has to send, and lean toward their common level.
"""

from collections import deque
from collections.abc import Sequence
from math import exp, log

REPORT_INTERVAL_S = 0.05

_BASE_TRIP_S = 0.3  # above the age of the news in a report, or the rate would oscillate
_TARGET_DELAY_S = 0.035
_START_BYTES_PER_S = 300_000
_START_GROWTH = 1.3
_START_LAG_REPORTS = 3  # the growth of this many had not yet shown in the delay
_GAIN = 0.007
_IDLE_GAIN = 0.012  # more for each report in a row in which no sender finds a queue
_PULL = 0.2
_MAX_CHANGE = 0.25
_ADDED_BYTES = 400  # the additive part, which holds its own against TCP
_LOSS_GAIN = 0.05
_OVERFLOW_LOSS = 0.12  # less than this may be noise
_QUEUED_LOSS = 0.02  # unless it comes with a long queue
_CUT = 0.95
_REPORTS_AFTER_CUT = 8  # until the loss that caused a cut has aged out of the reports
_LEAST_WINDOW_BYTES = 1500
_CATCH_UP_S = 0.08
_LEVELS_PER_E = 256


class Pacer:
    def __init__(self, weight: float, ceiling_bytes_per_s: float | None) -> None:
        """`weight` is this sender's traffic over the average's."""
        self._weight = weight
        self._ceiling = ceiling_bytes_per_s or float("inf")
        self._window = _START_BYTES_PER_S * weight * _BASE_TRIP_S
        self._starting = True
        self._earlier_windows = deque([self._window], _START_LAG_REPORTS)
        self._reports_without_queue = 0
        self._reports_since_cut = _REPORTS_AFTER_CUT
        self._held_back = self._waiting = False
        self._credit = 0.0
        self._credited_at: float | None = None
        self.delay_s = 0.0
        self.level = 0  # the scaled window's logarithm; 0 while it is not what limits this sender

    @property
    def bytes_per_s(self) -> float:
        return min(self._window / (_BASE_TRIP_S + self.delay_s), self._ceiling)

    def allowance(self, now: float) -> float:
        """The bytes that may leave now. A datagram may overdraw it."""
        waited = now - (now if self._credited_at is None else self._credited_at)
        most_s = _CATCH_UP_S if self._waiting else REPORT_INTERVAL_S / 2
        self._credit = min(self._credit + self.bytes_per_s * waited, self.bytes_per_s * most_s)
        self._credited_at = now
        return self._credit

    def spend(self, sent_bytes: int, more_waiting: bool) -> None:
        self._credit -= sent_bytes
        self._waiting = more_waiting
        self._held_back |= more_waiting

    def adapt(self, delay_s: float, loss: float, others: Sequence[tuple[int, float]]) -> None:
        """Call once in each report interval. `others` are the other senders' levels and delays."""
        self.delay_s = delay_s
        wants_more = self._held_back and self.bytes_per_s < self._ceiling
        self._held_back = False
        self._reports_since_cut += 1
        delays = [delay_s, *(delay for _, delay in others)]
        overflowing = loss > (_QUEUED_LOSS if delay_s > 2.3 * _TARGET_DELAY_S else _OVERFLOW_LOSS)
        if overflowing and self._reports_since_cut > _REPORTS_AFTER_CUT:
            self._starting, self._reports_since_cut = False, 0
            self._window *= max(0.5, _CUT - loss)
        elif self._starting:
            if (
                delay_s > 1.3 * _TARGET_DELAY_S
                or sum(delays) / len(delays) > 0.55 * _TARGET_DELAY_S
            ):
                self._starting = False
                self._window = self._earlier_windows[0] * (1 + _TARGET_DELAY_S / _BASE_TRIP_S)
            elif wants_more and self._waiting:
                self._earlier_windows.append(self._window)
                self._window *= _START_GROWTH
        else:
            no_queue = wants_more and max(delays) < _TARGET_DELAY_S / 2.5 and loss < _OVERFLOW_LOSS
            self._reports_without_queue = self._reports_without_queue + 1 if no_queue else 0
            change = (
                _GAIN * (1 - delay_s / _TARGET_DELAY_S)
                + _IDLE_GAIN * self._reports_without_queue
                + _ADDED_BYTES * self._weight / self._window
                - _LOSS_GAIN * min(loss, _OVERFLOW_LOSS)
            )
            self._window *= exp(max(-_MAX_CHANGE, min(change, _MAX_CHANGE if wants_more else 0)))
        levels = [level for level, _ in others if level]
        gap = sum(levels) / len(levels) / _LEVELS_PER_E - self._scaled_log() if levels else 0.0
        # A sender with a long queue of its own has a slower link than the rest, and stays behind.
        if gap < 0 or (delay_s < 2 * _TARGET_DELAY_S and not overflowing):
            self._window *= exp(_PULL * gap)
        self._window = max(self._window, _LEAST_WINDOW_BYTES)
        self.level = round(self._scaled_log() * _LEVELS_PER_E) if wants_more else 0

    def _scaled_log(self) -> float:
        return log(self._window / self._weight)
