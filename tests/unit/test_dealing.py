"""An epoch's arithmetic, against numpy's sort and a plain maximum flow."""

from itertools import chain

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import cdcnet
from cdcnet.client.epochs import _dealing, order
from cdcnet.client.epochs.layout import EpochLayout
from cdcnet.client.records.stored import is_spread
from cdcnet.coding.schemes.holders import cycles_for, spread_templates

import oracle


@given(st.integers(1, 3000), st.integers(0, 2**60 - 1), st.integers(1, 12), st.data())
def test_any_runs_of_the_order_are_those_of_the_permutation(count, seed, most_bits, data):
    ends = sorted(data.draw(st.sets(st.integers(0, count), min_size=2)))
    runs = np.column_stack([ends[:-1], ends[1:]])[:: data.draw(st.integers(1, 3))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(order, "_MOST_BIN_BITS", most_bits)
        found = order.Order(count, seed).records_at(*runs.T)
    whole = oracle.permutation(seed, count)
    assert found.tolist() == [n for start, stop in runs for n in whole[start:stop]]


def batches_of(layout, rank, steps):
    return [list(chain(*map(range, *layout.runs(rank, np.array([step]))))) for step in steps]


@given(st.integers(0, 300), st.data())
def test_every_position_comes_once_through_any_changes_of_the_ranks(count, data):
    seen, remaining = [], None
    for is_last in (False, False, True):
        ranks, size, by_step = data.draw(
            st.tuples(st.integers(1, 5), st.integers(2, 9), st.booleans())
        )
        assume(not 0 < count - len(seen) < ranks)
        layout = EpochLayout(count, ranks, size, False, by_step, remaining)
        steps = range(layout.batches if is_last else data.draw(st.integers(0, layout.batches)))
        each = [batches_of(layout, rank, steps) for rank in range(ranks)]
        assert all(0 < len(batch) <= size for rank in each for batch in rank)
        assert all(len(batch) == size for rank in each for batch in rank[:-2])
        in_turn = [n for step in zip(*each, strict=True) for batch in step for n in batch]
        if by_step:
            assert in_turn == sorted(set(range(count)) - set(seen))[: len(in_turn)]
            assert in_turn == list(chain(*batches_of(layout, None, steps)))
        seen, remaining = seen + in_turn, layout.remaining_after(len(steps))
    assert sorted(seen) == list(range(count))


def most_matched(holders, seats):
    """Kuhn's algorithm, with a seat for each record that a host takes."""
    taken = {}

    def place(record, tried):
        for seat in (n for n, host in enumerate(seats) if host in holders[record]):
            if seat not in tried:
                tried.add(seat)
                if seat not in taken or place(taken[seat], tried):
                    taken[seat] = record
                    return True
        return False

    return sum(place(record, set()) for record in range(len(holders)))


@given(st.integers(1, 9), st.integers(1, 3), st.integers(0, 2**32))
def test_no_dealing_gives_ranks_more_of_what_they_hold(ranks, copies, seed):
    random = np.random.default_rng(seed)
    hosts, quotas = random.integers(0, ranks, ranks), random.integers(1, 5, (3, ranks))
    holders = random.integers(-1, hosts.max() + 1, (quotas.sum(), copies), np.int16)
    dealt, start = _dealing.deal(holders, hosts, quotas, np.arange(3)), 0
    for step, quota in enumerate(quotas):
        own, some = dealt[start : start + quota.sum()], holders[start : start + quota.sum()]
        assert np.bincount(own).tolist() == quota.tolist()
        held = (some == hosts[own][:, None]).any(axis=1).sum()
        assert held == most_matched(some.tolist(), hosts.repeat(quota).tolist())
        # A loader's workers each deal only their own steps.
        assert np.array_equal(own, _dealing.deal(some, hosts, quota[None], np.array([step])))
        start += quota.sum()


@pytest.mark.parametrize(
    "terms",
    [
        ("flcd", 4, 2),
        ("flcd", 7, 2),
        ("flcd", 16, 2),
        ("lmya", 8, 2),
        ("flcd", 16, 3),
        ("uncoded", 8, 1),
    ],
)
def test_a_large_put_is_spread_and_a_small_one_is_not(terms):
    design = cdcnet.design(*terms)
    for size in (1 << 20, 1 << 40):
        templates = spread_templates(design, cycles_for(design, size, 4096))
        holders = np.nonzero(design.holds[templates])[1].reshape(len(templates), -1)
        assert is_spread(design.weights[templates], holders) == (size > 1 << 20)
        assert len(set(np.bincount(templates))) == 1


@pytest.mark.parametrize(("records", "cycles"), [(4000, 96), (4000, 1), (100, 1)])
def test_a_few_long_records_need_be_no_more_even_than_chance_makes_them(records, cycles):
    design = cdcnet.design("flcd", 16, 2)
    templates = spread_templates(design, cycles)
    holders = np.nonzero(design.holds[templates])[1].reshape(len(templates), -1)
    counts = np.diff(np.linspace(0, records, len(templates) + 1).astype(int))
    assert is_spread(counts, holders) == (cycles > 1)
