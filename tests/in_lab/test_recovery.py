from pathlib import Path

import pytest

from harness import once_at, sort_bytes

STAGES = ["codegen", "map", "encode", "shuffle", "decode", "reduce"]
FAULTS = ["kill", "freeze", "partition"]
TRANSPORTS = ["fanout", "relay", "multicast"]


@pytest.fixture(scope="module")
def dataset(cluster, data):
    cluster.put(data[1], "data", scheme="flcd", r=3)
    return "cdc:data"


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("stage", STAGES)
def test_a_job_outlives_a_worker(cluster, data, dataset, faults, stage, fault, transport):
    records, shared, expected = data
    Path("private.kv16").write_bytes(records)
    # Each kind of input meets each stage, each fault and each transport.
    case = STAGES.index(stage) + FAULTS.index(fault) + TRANSPORTS.index(transport)
    source, victim = [shared, dataset, "private.kv16"][case % 3], 1 + case % 6
    strike = once_at(stage, lambda: getattr(faults, fault)(victim))
    output, report = sort_bytes(
        cluster, source, r=3, transport=transport, schedule="staged", progress=strike
    )
    assert output == expected
    assert (report.lost_workers, report.workers, report.transport) == ([victim], 5, transport)


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_two_dead_workers_while_pipelined(cluster, data, dataset, faults, transport):
    strike = once_at("shuffle", lambda: (faults.kill(1), faults.kill(4)))
    output, report = sort_bytes(cluster, dataset, transport=transport, progress=strike)
    assert (output, report.lost_workers) == (data[2], [1, 4])


def test_two_workers_that_lose_only_each_other(cluster, data, faults):
    strike = once_at(
        "shuffle", lambda: faults.partition(1, ("ip saddr 10.77.0.4", "ip daddr 10.77.0.4"))
    )
    output, report = sort_bytes(cluster, data[1], scheme="uncoded", progress=strike)
    assert output == data[2] and report.lost_workers in ([1], [3])
