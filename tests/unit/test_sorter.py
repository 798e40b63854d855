import random
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdcnet.base.spool import Spool
from cdcnet.base.threads import Threads
from cdcnet.engine.buckets import Forecast
from cdcnet.engine.sorter import Sorter
from cdcnet.formats._records import Layout

PLENTY = 1 << 30


def sort(
    layout,
    ivs,
    spool_bytes=PLENTY,
    workspace_bytes=PLENTY,
    expected=0,
    threads=1,
    check=lambda: None,
):
    """`ivs[round][file]` are bytes. Returns the output, and how much was spilled."""
    with (
        closing(Spool(Path(tempfile.gettempdir()), spool_bytes)) as spool,
        Threads(threads) as pool,
    ):
        forecast = Forecast(expected, len(ivs[0]), len(ivs))
        sorter = Sorter(layout, spool, workspace_bytes, forecast, pool)
        for number in reversed(range(len(ivs))):  # rounds may finish in any order
            data = np.frombuffer(b"".join(ivs[number]), np.uint8)
            sorter.add(number, np.array(list(map(len, ivs[number]))), data)
        output = b"".join(map(bytes, sorter.sorted_chunks(5000, check)))
        assert sorter.tally.size == len(output) and sorter.tally.ordered
        return output, spool.spilled_bytes


@given(
    st.integers(1, 4),
    st.integers(1, 5),
    st.sampled_from([0, 9000, PLENTY]),
    st.sampled_from([1, 20_000, 3_000_000, PLENTY]),
    st.sampled_from([0, 100_000, 50_000_000]),
    st.integers(1, 3),
    st.integers(0, 2**32),
)
def test_equal_keys_stay_in_order_of_file_and_then_round(
    rounds, files, spool_bytes, workspace_bytes, expected, threads, seed
):
    seeded = random.Random(seed)

    def some_records():
        count = seeded.choice([0, 1, 300])
        return [bytes([seeded.randrange(5)]) + seeded.randbytes(7) for _ in range(count)]

    records = [[some_records() for _ in range(files)] for _ in range(rounds)]
    in_input_order = [one for file in range(files) for row in records for one in row[file]]
    ivs = [[b"".join(iv) for iv in row] for row in records]
    output, spilled = sort(
        Layout("fixed", 8, 0, 1), ivs, spool_bytes, workspace_bytes, expected, threads
    )
    assert output == b"".join(sorted(in_input_order, key=lambda record: record[0]))
    assert spilled == 0 if spool_bytes == PLENTY else spilled >= len(output) - spool_bytes


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("keys", ["even", "rising", "one key has most"])
def test_buckets_are_spilled_once_and_a_crowded_one_is_merged(keys, threads):
    seeded, files, rounds, count = random.Random(1), 2, 3, 10_000
    numbers = {
        "even": lambda place: seeded.randrange(1000),
        "rising": lambda place: place // 7,
        "one key has most": lambda place: seeded.choice([500, 500, seeded.randrange(1000)]),
    }[keys]
    records = [b"%06d%054d" % (numbers(place), place) for place in range(files * rounds * count)]
    pieces = [b"".join(records[at : at + count]) for at in range(0, len(records), count)]
    ivs, size = [pieces[number::rounds] for number in range(rounds)], 60 * len(records)
    output, spilled = sort(Layout("fixed", 60, 0, 6), ivs, 0, 2_500_000 * threads, size, threads)
    assert output == b"".join(sorted(records, key=lambda record: record[:6]))
    assert spilled == size if keys == "even" else spilled >= size


def test_records_larger_than_the_buffers_of_the_merge():
    lines = [b"m" * 3_000_000 + b"\n", b"z\n", b"a" * 40_000 + b"\n", b"m\n", b"\n"]
    output, _ = sort(Layout("lines"), [lines], spool_bytes=0, workspace_bytes=1)
    assert output == b"".join(sorted(lines, key=lambda line: line[:-1]))


def test_a_cancelled_sort_stops_between_runs():
    calls = []

    def cancel_the_second():
        calls.append(None)
        if len(calls) == 2:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        sort(Layout("lines"), [[b"a\n"] * 5], workspace_bytes=1, check=cancel_the_second)
    assert len(calls) == 2
