"""The detector of stragglers, on a model of nine workers that each send to all the others."""

import numpy as np
import pytest

from cdcnet.coding.planner.stragglers import Reading, StragglerDetector

WORKERS, RATE, STEP_S = 9, 10e6, 0.25
WINDOW = 0.3  # of the job: how far a connection can get ahead of the slowest


def run(rates, received=None, weights=None, computing=(), slowdowns=None):
    """The verdict and its time, if there is one. `rates` gives each worker's at some time."""
    due = np.zeros((WORKERS + 1, WORKERS + 1))
    due[:-1, :-1] = (1 - np.eye(WORKERS)) * np.array(received or [20e6] * WORKERS) / (WORKERS - 1)
    moved, busy_s, detector = (
        np.zeros_like(due),
        np.zeros_like(due),
        StragglerDetector(weights or [1] * WORKERS),
    )
    for step in range(1, 200):
        now_s = step * STEP_S
        links = np.append(rates(now_s), RATE)
        pace = np.minimum.outer(links, links) / (WORKERS - 1)
        mapped = min((moved[due > 0] / due[due > 0]).min() + WINDOW, 1)
        amount = np.minimum(due * mapped - moved, pace * STEP_S)
        moved, busy_s = moved + amount, busy_s + amount / pace
        computing_s = np.where(np.isin(range(WORKERS), computing), now_s, 0.2 * mapped)
        expected = np.stack([due.sum(axis=1), due.sum(axis=0)])[:, :-1]
        detector.take(
            Reading(now_s, moved, busy_s, expected, computing_s, np.full(WORKERS, mapped))
        )
        if verdict := detector.verdict(slowdowns or {}, start_s=0.1):
            return sorted(verdict.slowness), now_s
    return [], None


def slowed(workers, times, start_s=0, end_s=np.inf):
    def rates(now_s):
        is_slow = np.isin(range(WORKERS), workers) & (start_s <= now_s <= end_s)
        return np.where(is_slow, RATE / times, RATE)

    return rates


@pytest.mark.parametrize("workers", [[0], [8], [2, 5]])
@pytest.mark.parametrize("times", [8, 30, 1000])
def test_slow_links_are_found_within_about_the_time_of_a_healthy_job(workers, times):
    found, at_s = run(slowed(workers, times))
    assert found == workers and at_s <= 2.5


def test_so_is_one_that_slows_down_later():
    assert run(slowed([4], 30, start_s=1))[0] == [4]


@pytest.mark.parametrize(
    "rates",
    [
        slowed([], 1),
        slowed([4], 2),
        slowed([4], 30, start_s=0.5, end_s=1),
        slowed([4], 10, start_s=1.9),
        slowed(range(6), 30),
        slowed(range(WORKERS), 30, start_s=1),
    ],
    ids=["healthy", "a little slower", "for a moment", "near the end", "most", "the whole network"],
)
def test_no_one_is_left_out_where_that_would_not_clearly_help(rates):
    assert run(rates)[0] == []


def test_a_stall_of_some_seconds_is_usual_on_a_slow_network():
    def stalled_until(end_s):
        rates = slowed([4], 100, start_s=1, end_s=end_s)
        return run(lambda now_s: rates(now_s) / 100, received=[200e3] * WORKERS)[0]

    assert (stalled_until(6), stalled_until(np.inf)) == ([], [4])


def test_a_worker_that_has_more_to_receive_is_not_slow():
    assert run(slowed([], 1), received=[2e6] * 8 + [200e6])[0] == []


def test_nor_is_one_that_its_weight_says_is():
    assert run(slowed([8], 10), weights=[10] * 8 + [1])[0] == []


@pytest.mark.parametrize(("slowdown", "found"), [(1.2, []), (100, [3])])
def test_a_trial_tells_slow_cores_from_more_work(slowdown, found):
    assert run(slowed([], 1), computing=[3], slowdowns={3: slowdown})[0] == found


def found_in_turns(slow_worker, times):
    """Each worker sends for two seconds while the others wait, and one for `times` as long."""
    due = np.zeros((WORKERS + 1, WORKERS + 1))
    due[:-1, :-1] = (1 - np.eye(WORKERS)) * 2 * RATE / (WORKERS - 1)
    expected = np.stack([due.sum(axis=1), due.sum(axis=0)])[:, :-1]
    turns_s = np.where(np.arange(WORKERS + 1) == slow_worker, 2 * times, 2)[:, None]
    starts_s = np.cumsum(turns_s, axis=0) - turns_s
    detector = StragglerDetector([1] * WORKERS, takes_turns=True)
    for now_s in np.arange(STEP_S, 60, STEP_S):
        busy_s = np.clip(now_s - starts_s, 0, turns_s) * (due > 0)
        moved, computing_s = due * busy_s / turns_s, np.full(WORKERS, 0.2)
        detector.take(Reading(now_s, moved, busy_s, expected, computing_s, np.ones(WORKERS)))
        if verdict := detector.verdict({}, start_s=0.1):
            return sorted(verdict.slowness)
    return []


@pytest.mark.parametrize(("times", "found"), [(1, []), (5, []), (10, []), (100, [4])])
def test_a_new_attempt_in_turns_would_have_to_repeat_every_turn(times, found):
    assert found_in_turns(4, times) == found
