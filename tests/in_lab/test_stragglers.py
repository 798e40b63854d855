"""Worker 3 has a thirtieth of the others' rate."""

from pathlib import Path

import pytest
from conftest import SHARED

import oracle
from harness import get, sort_bytes


@pytest.fixture(scope="module")
def large():
    (SHARED / "large.kv16").write_bytes(records := oracle.random_kv16(1_000_000))
    return SHARED / "large.kv16", oracle.sorted_kv16(records)


def test_a_slow_worker_is_kept_where_the_job_needs_it(cluster, data):
    report = cluster.sort(data[1], "cdc:everywhere", r=3, copies=6)
    assert (report.attempts, get(cluster, "everywhere")) == (1, data[2])

    Path("private.kv16").write_bytes(data[0])
    output, report = sort_bytes(cluster, "private.kv16", scheme="uncoded")
    assert (report.attempts, output) == (1, data[2])


@pytest.mark.parametrize("schedule", ["pipelined", "staged"])
def test_a_job_goes_on_without_a_slow_worker_and_says_so(cluster, large, schedule):
    output, report = sort_bytes(cluster, large[0], r=3, schedule=schedule)
    assert output == large[1]
    assert (report.slow_workers, report.lost_workers, report.workers) == ([3], [3], 5)
    assert "worker 3" in report.notes[0] and "is slow" in report.notes[0]
