"""How fast a multicast sender may go, from the delay and the loss of its worst receiver.

The rate is a window over a round trip, so a growing queue slows the sender at once. The window
moves slowly, toward a short standing queue. Delay leads because loss alone cannot tell a full
queue from a noisy radio link.

In a shuffle, all senders have about as much to send as they get. So while a link is full, what
arrives here tells this sender's share of it, whatever the link's rate. And as a shuffle ends with
its slowest sender, all publish their windows, scaled by how much each has to send, and lean toward
their common level.

Where files are placed, what arrives at a sender says nothing of its share. It then starts more
gently, and on the first sign of a queue it goes back to the rate that it had just before.
"""

from collections import deque
from collections.abc import Callable, Sequence
from math import exp, log
from typing import NamedTuple

STEP_S = 0.05  # The control acts once in each step.

_BASE_TRIP_S = 0.3  # above the age of the news in a report, or the rate would oscillate
_USUAL_TARGET_S = 0.035
_LEAST_TARGET_S = 0.003
_TARGET_OF_DEPTH = 0.4  # in a queue that overflows early

# Starting: the window grows fast until a queue shows, and then settles on what gets through.
_START_BYTES_PER_S = 20_000
_START_GROWTH = 1.7
_START_ENDS_AT_DELAY_S = 0.025
_SETTLING_STEPS = 6
_DEEPEST_SETTLING = 0.12  # what arrives says little while the peers have nothing to send
_MEASURED_STEPS = 16
_LEAST_MEASURED_BYTES = 2000
_GENTLE_GROWTH = 1.35
_GENTLE_START_ENDS_AT_DELAY_S = 0.015
_STEPS_OF_OLD_NEWS = 1  # The window has grown for so many steps since the queue began.
_MOST_GROWTH_BETWEEN_REPORTS = 0.3  # Nothing else tells a sender of files of a queue.

# Cruising: the window follows the delay.
_GAIN = 0.007
_NO_QUEUE = 0.4  # A delay under this part of the target counts as no queue.
_IDLE_GAIN = 0.012  # more for each step in a row in which no sender finds a queue
_MAX_CHANGE = 0.25
# Each step adds this part of the best share so far, which holds its own against TCP.
_ADDED = 0.0018
_LOSS_GAIN = 0.05

# Overflowing: the window is cut.
_OVERFLOW_LOSS = 0.12  # less than this may be noise
_QUEUED_LOSS = 0.02  # unless it comes with a long queue
SURE_OVERFLOW_LOSS = 0.13
_LONG_QUEUE = 2.0  # targets
_CUT = 0.95
_DEEPEST_CUT = 0.5
_STEPS_AFTER_CUT = 7  # and a report's interval, until its loss has aged out of the reports

# Leaning toward the other senders.
_PULL = 0.2

_LEAST_WINDOW_BYTES = 300
_CATCH_UP = 2.3  # targets' worth of time that a sender may make up for
_LEVELS_PER_E = 256


class Pace(NamedTuple):
    """What a sender publishes."""

    level: int
    delay_s: float


class News(NamedTuple):
    """What one step has shown."""

    delay_s: float
    common_delay_s: float  # the part of it that all traffic to this worker has too
    seen_delay_s: float  # the longest that a datagram really had
    loss: float
    arrived_bytes: float  # here, each message divided among its receivers
    others: Sequence[Pace]
    report_interval_s: float


class _Arrivals:
    """The rate at which senders like this one get through."""

    def __init__(self) -> None:
        self._steps: deque[tuple[float, float]] = deque(maxlen=_MEASURED_STEPS)
        self.best_bytes_per_s = 0.0

    def add(self, seconds: float, arrived_bytes: float) -> None:
        self._steps.appendleft((seconds, arrived_bytes))
        self.best_bytes_per_s = max(self.best_bytes_per_s, self.bytes_per_s(_MEASURED_STEPS))

    def bytes_per_s(self, steps: int) -> float:
        """Returns the rate in the last steps, or in more if those had too few datagrams."""
        total_s = total_bytes = 0.0
        for count, (step_s, step_bytes) in enumerate(self._steps, 1):
            total_s, total_bytes = total_s + step_s, total_bytes + step_bytes
            if count >= steps and total_bytes >= _LEAST_MEASURED_BYTES:
                break
        return total_bytes / total_s


class Pacer:
    def __init__(
        self, weight: float, ceiling_bytes_per_s: float | None, is_shuffle: bool = True
    ) -> None:
        """`weight` is this sender's traffic over the average's."""
        self._weight = weight
        self._is_shuffle = is_shuffle
        self._ceiling = ceiling_bytes_per_s or float("inf")
        self._window = self._start_window = _START_BYTES_PER_S * weight * _BASE_TRIP_S
        self._state: Callable[[News], None] = self._start if is_shuffle else self._start_gently
        self._arrivals = _Arrivals()
        self._steps_in_state = self._steps_without_queue = 0
        self._steps_until_cut = 0.0
        self._longest_delay_s = 0.0
        self._has_lost = self._held_back = self._waiting = self._wants_more = False
        self._credit = 0.0
        self._credited_at: float | None = None
        self.delay_s = 0.0
        self.level = 0  # the scaled window's logarithm; 0 while it is not what limits this sender

    @property
    def bytes_per_s(self) -> float:
        return min(self._window / (_BASE_TRIP_S + self.delay_s), self._ceiling)

    @property
    def is_steady(self) -> bool:
        """Whether it has found its rate, and the queue is deep enough to forgive late news."""
        is_cruising = self._state == self._cruise and self._steps_until_cut <= 0
        return is_cruising and self.target_s == _USUAL_TARGET_S

    @property
    def share_bytes_per_s(self) -> float:
        """What the link has for an average sender, as far as that has shown."""
        return max(self.bytes_per_s, self._arrivals.best_bytes_per_s) / self._weight

    @property
    def target_s(self) -> float:
        """The queue to keep. One that loses datagrams has been as long as it can get."""
        depth_s = self._longest_delay_s if self._has_lost else float("inf")
        return min(max(_TARGET_OF_DEPTH * depth_s, _LEAST_TARGET_S), _USUAL_TARGET_S)

    def allowance(self, now: float) -> float:
        """The bytes that may leave now. A datagram may overdraw it."""
        waited = now - (now if self._credited_at is None else self._credited_at)
        most_s = self.target_s * (_CATCH_UP if self._waiting else 1 / 2)
        self._credit = min(self._credit + self.bytes_per_s * waited, self.bytes_per_s * most_s)
        self._credited_at = now
        return self._credit

    def spend(self, sent_bytes: int, more_waiting: bool) -> None:
        self._credit -= sent_bytes
        self._waiting = more_waiting
        self._held_back |= more_waiting

    def adapt(self, seconds: float, news: News) -> None:
        """Call about once in each step, with the time since the last."""
        self.delay_s = news.delay_s
        self._wants_more = self._held_back and self.bytes_per_s < self._ceiling
        self._held_back = False
        self._arrivals.add(seconds, news.arrived_bytes)
        self._longest_delay_s = max(self._longest_delay_s, news.seen_delay_s)
        self._has_lost |= news.loss > _QUEUED_LOSS
        self._steps_until_cut -= 1
        self._steps_in_state += 1
        self._state(news)
        self._window = max(self._window, _LEAST_WINDOW_BYTES)
        is_level = self._wants_more and self._state == self._cruise
        self.level = round(self._scaled_log() * _LEVELS_PER_E) if is_level else 0

    def _start(self, news: News) -> None:
        is_full = news.delay_s > _START_ENDS_AT_DELAY_S or self._is_overflowing(news)
        if is_full and self._wants_more:
            self._start_window, self._state, self._steps_in_state = self._window, self._settle, 0
            self._settle(news)
        elif self._wants_more and self._waiting:
            self._window *= _START_GROWTH

    def _start_gently(self, news: News) -> None:
        is_full = news.delay_s > _GENTLE_START_ENDS_AT_DELAY_S or self._is_overflowing(news)
        if is_full and self._wants_more:
            self._window /= _GENTLE_GROWTH**_STEPS_OF_OLD_NEWS
            self._state = self._cruise
            self._hold_cuts(news)
        elif self._wants_more and self._waiting:
            self._window *= _GENTLE_GROWTH

    def _settle(self, news: News) -> None:
        share = self._arrivals.bytes_per_s(self._steps_in_state + 1)
        self._window = max(
            share * (_BASE_TRIP_S + self.target_s), _DEEPEST_SETTLING * self._start_window
        )
        if self._has_slower_link(news):
            self._window = min(self._window, self._start_window / _START_GROWTH**2)
        if self._steps_in_state >= _SETTLING_STEPS:
            self._state = self._cruise
            self._hold_cuts(news)

    def _cruise(self, news: News) -> None:
        if self._is_overflowing(news) and self._steps_until_cut <= 0:
            self._window *= max(_DEEPEST_CUT, _CUT - news.loss)
            self._hold_cuts(news)
        else:
            self._window *= exp(self._change(news))
        self._lean_toward_others(news)

    def _change(self, news: News) -> float:
        longest_s = max([news.delay_s, *(other.delay_s for other in news.others)])
        is_idle = longest_s < _NO_QUEUE * self.target_s and news.loss < _OVERFLOW_LOSS
        self._steps_without_queue = (self._steps_without_queue + 1) * (is_idle and self._wants_more)
        added = _ADDED * self._arrivals.best_bytes_per_s * _BASE_TRIP_S / self._window
        change = (
            (_GAIN * (self.target_s - news.delay_s) + added * self.target_s) / _USUAL_TARGET_S
            + _IDLE_GAIN * self._steps_without_queue
            - _LOSS_GAIN * min(news.loss, _OVERFLOW_LOSS)
        )
        if not self._is_shuffle:
            change = min(change, _MOST_GROWTH_BETWEEN_REPORTS * STEP_S / news.report_interval_s)
        return max(-_MAX_CHANGE, min(change, _MAX_CHANGE if self._wants_more else 0))

    def _lean_toward_others(self, news: News) -> None:
        if levels := [other.level for other in news.others if other.level]:
            gap = sum(levels) / len(levels) / _LEVELS_PER_E - self._scaled_log()
            if gap < 0 or not (self._has_slower_link(news) or self._is_overflowing(news)):
                self._window *= exp(_PULL * gap * STEP_S / news.report_interval_s)

    def _hold_cuts(self, news: News) -> None:
        self._steps_until_cut = _STEPS_AFTER_CUT + news.report_interval_s / STEP_S

    def _is_overflowing(self, news: News) -> bool:
        is_queued = news.delay_s > _LONG_QUEUE * self.target_s
        return news.loss > (_QUEUED_LOSS if is_queued else _OVERFLOW_LOSS)

    def _has_slower_link(self, news: News) -> bool:
        """Than the other senders, as its queue is its own."""
        return news.delay_s - news.common_delay_s >= _LONG_QUEUE * self.target_s

    def _scaled_log(self) -> float:
        return log(self._window / self._weight)
