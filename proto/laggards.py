"""Which receivers a sender of files should go on without: the deaf, the dead and the slow.

A receiver with a long queue or some loss may be slow itself, or merely the one that gets most. So
the sender tries ignoring it for a moment. Only if the others then take far more is it dropped. One
that keeps losing much, although the sender slows down for it, needs no such trial.
"""

from collections import defaultdict
from math import inf
from statistics import median_low

from cdcnet.proto.multicast import Endpoint, Feedback

PATIENCE_S = 4.0  # A receiver has this long to store a round that has been sent.
_PATIENCE_WITH_REPAIRS_S = 30.0  # On a slow link with loss, each try at a repair takes a second.
_MOST_REPAIRABLE_LOSS = 0.5
_LONGER_DELAY_S = 0.015
_GREATER_LOSS = 0.08
_SUSPECT_AFTER_S = 1.0
_HEAVY_LOSS = 0.25
_LOSSY_AFTER_S = 1.2
_FORGIVING = 0.25  # While a receiver keeps up, its time as the worst falls at this rate.
_TRIAL_S = 4.0
_TELLING_GAIN = 2.5
_GAIN_HOLDS_S = 0.8  # A sender that has merely overshot learns of that sooner.


class LaggardWatch:
    def __init__(self, endpoint: Endpoint, group_receivers: int, now: float) -> None:
        """`group_receivers` counts those of the smallest group."""
        self._endpoint = endpoint
        # Enough of each group must be left to set the pace.
        self._most_suspects = max(1, (group_receivers - 1) // 2)
        self._checked_at = now
        self._waiting: dict[int, tuple[int, float]] = {}  # Each lacks this round since this time.
        self._repaired_at: dict[int, float] = {}
        self._worst_s: dict[int, float] = defaultdict(float)
        self._lossy_s: dict[int, float] = defaultdict(float)
        # Each was tried, and is tried again only if the rate falls far below what it was then.
        self._cleared_at_rate: dict[int, float] = {}
        self._suspects: list[int] = []
        self._trial_began_at = self._rate_before_trial = self._gain_lacked_at = 0.0

    def check(self, now: float) -> dict[int, str]:
        """Call it several times a second. It returns those to drop, each with the reason."""
        feedback = self._endpoint.feedback()
        seconds, self._checked_at = now - self._checked_at, now
        found = dict.fromkeys(self._stalled(feedback, now), "multicast does not get through to it")
        if self._suspects:
            slow = [worker for worker in self._judged(now) if worker in feedback]
            found |= dict.fromkeys(slow, "it takes multicast far more slowly than the others")
        elif feedback and not self._endpoint.is_delivered:
            self._score(feedback, seconds)
            lossy = [one for one in feedback if self._lossy_s[one] > _LOSSY_AFTER_S]
            if len(lossy) <= self._most_suspects:
                found |= dict.fromkeys(lossy, "it loses far more multicast than the others")
            self._suspect(feedback.keys() - found.keys(), now)
        return found

    def _stalled(self, feedback: dict[int, Feedback], now: float) -> list[int]:
        stalled = []
        for worker, (rounds, _, loss, wants_repairs) in feedback.items():
            if wants_repairs and loss < _MOST_REPAIRABLE_LOSS:
                self._repaired_at[worker] = now
            lacked, since = self._waiting.get(worker, (-1, now))
            if rounds >= self._endpoint.sent_rounds or worker in self._suspects:
                self._waiting.pop(worker, None)
            elif rounds != lacked:
                self._waiting[worker] = rounds, now
            elif now - since > _PATIENCE_WITH_REPAIRS_S or (
                now - max(since, self._repaired_at.get(worker, since)) > PATIENCE_S
            ):
                stalled.append(worker)
        return stalled

    def _score(self, feedback: dict[int, Feedback], seconds: float) -> None:
        def add(times: dict[int, float], worker: int, is_so: bool) -> None:
            times[worker] = max(times[worker] + seconds * (1 if is_so else -_FORGIVING), 0)

        usual_delay_s = median_low(one.delay_s for one in feedback.values())
        usual_loss = median_low(one.loss for one in feedback.values())
        for worker, (_, delay_s, loss, _) in feedback.items():
            is_lossy = loss - usual_loss > _HEAVY_LOSS
            lags = delay_s - usual_delay_s > _LONGER_DELAY_S or loss - usual_loss > _GREATER_LOSS
            add(self._lossy_s, worker, is_lossy)
            add(self._worst_s, worker, lags and not is_lossy and self._endpoint.is_sending)

    def _suspect(self, workers: set[int], now: float) -> None:
        wanted_rate = _TELLING_GAIN * self._endpoint.bytes_per_s
        untried = (
            one for one in sorted(workers) if wanted_rate < self._cleared_at_rate.get(one, inf)
        )
        worst = sorted(untried, key=lambda worker: -self._worst_s[worker])
        if worst and self._worst_s[worst[0]] > _SUSPECT_AFTER_S:
            lagging = [one for one in worst if self._worst_s[one] > _SUSPECT_AFTER_S / 2]
            self._suspects = lagging[: self._most_suspects]
            self._trial_began_at, self._rate_before_trial = now, self._endpoint.bytes_per_s
            self._gain_lacked_at = now
            self._endpoint.ignore(self._suspects)

    def _judged(self, now: float) -> list[int]:
        """Ends the trial if it has shown enough. Returns those that it has found slow."""
        if self._endpoint.bytes_per_s <= _TELLING_GAIN * self._rate_before_trial:
            self._gain_lacked_at = now
        has_gained = now - self._gain_lacked_at > _GAIN_HOLDS_S
        if not has_gained and now - self._trial_began_at < _TRIAL_S:
            return []
        suspects, self._suspects = self._suspects, []
        self._cleared_at_rate |= dict.fromkeys(suspects, self._endpoint.bytes_per_s)
        self._endpoint.ignore(())
        return suspects if has_gained else []
