"""What the master remembers of the records in a dataset's files."""

from cdcnet.daemon.master.datasets.record_counts import RecordCounts
from cdcnet.model.records import FormatSpec

LINES = FormatSpec("lines")


def test_a_count_holds_only_for_the_same_version_and_format():
    counts = RecordCounts(None, None)
    counts.remember("a", LINES, [0, 7, 7, 12])
    assert counts.first_records("a", LINES, 4) == [0, 7, 7, 12]
    assert counts.first_records("a", FormatSpec("kv16"), 4) is None
    assert counts.first_records("b", LINES, 4) is None


def test_the_dataset_that_was_shuffled_longest_ago_is_forgotten():
    counts = RecordCounts(None, None)
    for number in [*range(64), 0, 64]:
        counts.remember(str(number), LINES, [0, number])
    assert [n for n in range(65) if not counts.first_records(str(n), LINES, 2)] == [1]
