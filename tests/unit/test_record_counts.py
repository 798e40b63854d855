"""What the master remembers of the records in a dataset's files."""

from types import SimpleNamespace

from cdcnet.daemon.master.jobs.record_numbers import RecordNumbers
from cdcnet.specs.records import FormatSpec


def placed(folder, is_dataset=True):
    return SimpleNamespace(folder=folder, is_dataset=is_dataset)


def test_a_count_holds_only_for_the_same_version_and_format():
    numbers = RecordNumbers()
    numbers.remember(placed("a"), FormatSpec("lines"), [0, 7])
    numbers.remember(placed("a"), FormatSpec("lines"), [])  # A sort counts nothing.
    numbers.remember(placed("", is_dataset=False), FormatSpec("lines"), [0, 9])
    assert numbers.recall(placed("a"), FormatSpec("lines")) == [0, 7]
    assert numbers.recall(placed("a"), FormatSpec("kv16")) is None
    assert numbers.recall(placed("b"), FormatSpec("lines")) is None
    assert numbers.recall(placed("", is_dataset=False), FormatSpec("lines")) is None


def test_the_dataset_that_was_shuffled_longest_ago_is_forgotten():
    numbers, lines = RecordNumbers(), FormatSpec("lines")
    for number in [*range(64), 0, 64]:
        numbers.remember(placed(str(number)), lines, [0, number])
    assert [n for n in range(65) if not numbers.recall(placed(str(n)), lines)] == [1]
