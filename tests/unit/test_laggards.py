"""Which receivers a sender of files goes on without."""

import pytest

from cdcnet.proto.laggards import PATIENCE_S, LaggardWatch
from cdcnet.proto.multicast import Feedback


class Sender:
    """Its rate is that of the slowest receiver that it heeds. That one shows a queue."""

    is_sending, is_delivered = True, False

    def __init__(self, rates, deaf=(), asking=(), symptom=(0.035, 0.0)):
        self.rates, self.deaf, self.symptom = dict(enumerate(rates)), deaf, symptom
        self.asking, self.ignored, self.sent_rounds = asking, (), 0

    @property
    def bytes_per_s(self):
        return min(rate for worker, rate in self.rates.items() if worker not in self.ignored)

    def feedback(self):
        return {
            worker: Feedback(
                0 if worker in self.deaf else self.sent_rounds - 1,
                *(self.symptom if rate <= self.bytes_per_s else (0.0, 0.0)),
                worker in self.asking,
            )
            for worker, rate in self.rates.items()
        }

    def ignore(self, receivers):
        self.ignored = receivers

    def run(self):
        """Returns when each was dropped."""
        watch, dropped = LaggardWatch(self, len(self.rates), 0), {}
        for step in range(1, 700):
            self.sent_rounds = 1 + step // 20
            for worker in watch.check(step / 20):
                dropped[worker] = step / 20
                del self.rates[worker]
        assert not self.ignored
        return dropped


@pytest.mark.parametrize("symptom", [(0.035, 0.0), (0.0, 0.15)], ids=["queue", "loss"])
@pytest.mark.parametrize(
    ("rates", "dropped"),
    [
        ([100] * 7, set()),
        ([100] * 6 + [5], {6}),
        ([5] + [100] * 5 + [5], {0, 6}),
        ([100] * 6 + [60], set()),
        ([5] * 5 + [100] * 2, set()),
    ],
    ids=["alike", "one slow", "two slow", "a little slow", "most slow"],
)
def test_only_a_few_that_are_far_slower_are_dropped(rates, dropped, symptom):
    assert Sender(rates, symptom=symptom).run().keys() == dropped


def test_one_that_keeps_losing_much_is_dropped_whatever_the_others_could_take():
    assert Sender([100] * 6 + [99], symptom=(0.0, 0.5)).run().keys() == {6}


def test_one_that_stores_nothing_is_dropped_once_the_patience_is_over():
    assert Sender([100] * 4, deaf=[2]).run() == {2: pytest.approx(PATIENCE_S, abs=0.2)}


def test_one_that_is_still_being_repaired_gets_longer():
    assert Sender([100] * 4, deaf=[2], asking=[2]).run() == {2: pytest.approx(30, abs=0.2)}
