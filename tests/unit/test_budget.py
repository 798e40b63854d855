import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import cdcnet
from cdcnet.coding import schemes
from cdcnet.coding.planner.budget import Budget

MIB = 1 << 20
MEMORY = st.integers(64_000_000, 64_000_000_000)
SPECS = [spec for workers in (1, 3, 6, 9) for spec in schemes.every_spec(workers, workers)]


def rounds_for(design, size, memory=10**10, record_bytes=20, pipelined=True):
    sizes = size * design.weights // design.weights.sum()
    return Budget(memory).rounds(design, sizes, record_bytes, pipelined)


@given(MEMORY)
def test_the_parts_leave_room_for_a_run_that_is_read_back(memory):
    budget = Budget(memory)
    assert budget.spool_bytes == memory // 2
    assert 0 < budget.workspace_bytes <= 192 * MIB
    assert budget.spool_bytes + 2 * budget.workspace_bytes < memory


@given(st.sampled_from(SPECS), st.integers(0, 10**11), MEMORY, st.booleans())
def test_the_rounds_in_flight_fit_their_share_of_memory(spec, size, memory, pipelined):
    design = schemes.build(spec)
    rounds, window = rounds_for(design, size, memory, pipelined=pipelined)
    assert 1 <= window <= min(len(rounds), 8 if pipelined else 1)
    in_flight = sum(sorted(rounds)[-window:]) / sum(rounds)
    held = size * spec.r / spec.workers
    slack = 1.05  # the short first rounds leave the others a little more
    assert in_flight * held <= slack * min(memory / 8, 144 * MIB)
    assert in_flight * size <= slack * memory / 4, "sorted input all comes to one worker"


def test_a_small_job_has_one_round():
    for pipelined in (True, False):
        assert rounds_for(cdcnet.design("flcd", 6, 3), 100_000, pipelined=pipelined) == ([1], 1)


def test_overlap_starts_with_short_rounds():
    rounds, window = rounds_for(cdcnet.design("uncoded", 4), 40_000_000)
    assert rounds[0] < rounds[1] < rounds[2] == rounds[-1] and 3 <= window <= len(rounds) // 2


def test_coding_gives_up_overlap_before_padding_grows():
    coded, pairs = cdcnet.design("flcd", 16, 7), cdcnet.design("flcd", 16, 2)
    rounds, _ = rounds_for(coded, 280_000_000, record_bytes=40)
    values = np.count_nonzero(coded.members >= 0)
    value_records = 280_000_000 / 40 * float(coded.load) * 6 / values
    assert len(rounds) > 1 and value_records * max(rounds) / sum(rounds) >= 900
    assert len(rounds_for(coded, 280_000_000, record_bytes=1000)[0]) == 1
    assert len(rounds_for(pairs, 40_000_000, record_bytes=1000)[0]) > 10, "pairs have no padding"


def test_short_values_get_fewer_and_longer_rounds_in_the_same_memory():
    many_groups, few_groups = cdcnet.design("flcd", 16, 7), cdcnet.design("flcd", 6, 3)
    rounds, window = rounds_for(many_groups, 1_200_000_000, memory=1_100_000_000)
    assert (len(rounds), window) == (11, 2)
    assert len(rounds_for(many_groups, 240_000_000, record_bytes=4)[0]) == 3
    rounds, window = rounds_for(few_groups, 1_200_000_000, memory=1_100_000_000)
    assert len(rounds) > 13 and window >= 3


def test_a_job_that_just_overflows_its_window_gets_no_further_round():
    design = cdcnet.design("flcd", 16, 7)
    assert rounds_for(design, 240_000_000, memory=1_000_000_000) == ([2, 4, 7], 3)
    assert rounds_for(design, 240_000_000, memory=850_000_000) == ([2, 4, 7], 2)
    assert rounds_for(design, 240_000_000, memory=800_000_000) == ([2, 4, 7, 7], 2)


def test_long_records_get_longer_rounds_where_there_is_the_memory():
    design, size = cdcnet.design("flcd", 16, 8), 30_000_000_000
    rounds, window = rounds_for(design, size, memory=64_000_000_000, record_bytes=3000)
    assert size / 3000 / (256 * 16) * max(rounds) / sum(rounds) > 75 and window >= 2
    rounds, window = rounds_for(design, size, memory=2_000_000_000, record_bytes=3000)
    assert size / 2 * window * max(rounds) / sum(rounds) <= 1.05 * 2_000_000_000 / 8


def test_short_values_are_not_cut_into_rounds_that_only_add_headers():
    def count(design):
        sizes = 12_000_000 * design.weights // design.weights.sum()
        return len(Budget(10**10).rounds(design, sizes, 20, True, pads=False)[0])

    assert count(cdcnet.design("lmya", 16, 5)) == 1 < count(cdcnet.design("flcd", 6, 3))


@given(MEMORY)
def test_a_formats_library_is_paid_for_out_of_the_spool(memory_bytes):
    budget = Budget(memory_bytes, 64, library_bytes=30 * 10**6)
    assert budget.spool_bytes + budget.threads * budget.library_bytes == memory_bytes // 2
    assert budget.spool_bytes > 0
