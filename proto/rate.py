"""How fast a multicast sender may go, from the delay and the loss of its worst receiver.

The rate is a window over a round trip, so a growing queue slows the sender at once. The window
moves slowly, toward a short standing queue. Delay leads because loss alone cannot tell a full
queue from a noisy radio link.

A shuffle ends with its slowest sender. So senders publish their windows, scaled by how much each
has to send, and lean toward their common level.
"""

from collections import deque
from collections.abc import Callable, Sequence
from math import exp, log
from typing import NamedTuple

REPORT_INTERVAL_S = 0.05

_BASE_TRIP_S = 0.3  # above the age of the news in a report, or the rate would oscillate
_TARGET_DELAY_S = 0.035

# Starting: the window grows fast until a queue shows.
_START_BYTES_PER_S = 300_000
_START_GROWTH = 1.3
_START_LAG_REPORTS = 3  # the growth of this many had not yet shown in the delay
_START_ENDS_AT_OWN_DELAY_S = 1.3 * _TARGET_DELAY_S
_START_ENDS_AT_MEAN_DELAY_S = 0.55 * _TARGET_DELAY_S  # lower, as a mean is less noisy

# Cruising: the window follows the delay.
_GAIN = 0.007
_NO_QUEUE_S = _TARGET_DELAY_S / 2.5
_IDLE_GAIN = 0.012  # more for each report in a row in which no sender finds a queue
_MAX_CHANGE = 0.25
_ADDED_BYTES = 400  # the additive part, which holds its own against TCP
_LOSS_GAIN = 0.05

# Overflowing: the window is cut.
_OVERFLOW_LOSS = 0.12  # less than this may be noise
_QUEUED_LOSS = 0.02  # unless it comes with a long queue
_LONG_QUEUE_S = 2.3 * _TARGET_DELAY_S
_CUT = 0.95
_DEEPEST_CUT = 0.5
_REPORTS_AFTER_CUT = 8  # until the loss that caused a cut has aged out of the reports

# Leaning toward the other senders.
_PULL = 0.2
_SLOWER_LINK_DELAY_S = 2 * _TARGET_DELAY_S

_LEAST_WINDOW_BYTES = 1500
_CATCH_UP_S = 0.08
_LEVELS_PER_E = 256


class Pace(NamedTuple):
    """What a sender publishes."""

    level: int
    delay_s: float


class _News(NamedTuple):
    """What one report interval has shown."""

    delay_s: float
    loss: float
    delays_s: list[float]  # of all senders, this one included
    wants_more: bool  # the window, and not the ceiling or a lack of data, held this sender back

    @property
    def is_overflowing(self) -> bool:
        return self.loss > (_QUEUED_LOSS if self.delay_s > _LONG_QUEUE_S else _OVERFLOW_LOSS)


class Pacer:
    def __init__(self, weight: float, ceiling_bytes_per_s: float | None) -> None:
        """`weight` is this sender's traffic over the average's."""
        self._weight = weight
        self._ceiling = ceiling_bytes_per_s or float("inf")
        self._window = _START_BYTES_PER_S * weight * _BASE_TRIP_S
        self._state: Callable[[_News], None] = self._start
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

    def adapt(self, delay_s: float, loss: float, others: Sequence[Pace]) -> None:
        """Call once in each report interval."""
        self.delay_s = delay_s
        wants_more = self._held_back and self.bytes_per_s < self._ceiling
        news = _News(delay_s, loss, [delay_s, *(other.delay_s for other in others)], wants_more)
        self._held_back = False
        self._reports_since_cut += 1
        if news.is_overflowing and self._reports_since_cut > _REPORTS_AFTER_CUT:
            self._cut(news)
        else:
            self._state(news)
        self._lean_toward(others, news)
        self._window = max(self._window, _LEAST_WINDOW_BYTES)
        self.level = round(self._scaled_log() * _LEVELS_PER_E) if wants_more else 0

    def _start(self, news: _News) -> None:
        mean_delay_s = sum(news.delays_s) / len(news.delays_s)
        if news.delay_s > _START_ENDS_AT_OWN_DELAY_S or mean_delay_s > _START_ENDS_AT_MEAN_DELAY_S:
            # Back to the window that filled the link, with room for the standing queue.
            self._window = self._earlier_windows[0] * (1 + _TARGET_DELAY_S / _BASE_TRIP_S)
            self._state = self._cruise
        elif news.wants_more and self._waiting:
            self._earlier_windows.append(self._window)
            self._window *= _START_GROWTH

    def _cruise(self, news: _News) -> None:
        if news.wants_more and max(news.delays_s) < _NO_QUEUE_S and news.loss < _OVERFLOW_LOSS:
            self._reports_without_queue += 1
        else:
            self._reports_without_queue = 0
        change = (
            _GAIN * (1 - news.delay_s / _TARGET_DELAY_S)
            + _IDLE_GAIN * self._reports_without_queue
            + _ADDED_BYTES * self._weight / self._window
            - _LOSS_GAIN * min(news.loss, _OVERFLOW_LOSS)
        )
        most_growth = _MAX_CHANGE if news.wants_more else 0
        self._window *= exp(max(-_MAX_CHANGE, min(change, most_growth)))

    def _cut(self, news: _News) -> None:
        self._window *= max(_DEEPEST_CUT, _CUT - news.loss)
        self._reports_since_cut = 0
        self._state = self._cruise

    def _lean_toward(self, others: Sequence[Pace], news: _News) -> None:
        levels = [other.level for other in others if other.level]
        if not levels:
            return
        gap = sum(levels) / len(levels) / _LEVELS_PER_E - self._scaled_log()
        # A sender with a long queue of its own has a slower link than the rest, and stays behind.
        has_slower_link = news.delay_s >= _SLOWER_LINK_DELAY_S or news.is_overflowing
        if gap < 0 or not has_slower_link:
            self._window *= exp(_PULL * gap)

    def _scaled_log(self) -> float:
        return log(self._window / self._weight)
