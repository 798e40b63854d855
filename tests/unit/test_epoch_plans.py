"""Which records each rank gets, and which worker makes them."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from cdcnet import InputError
from cdcnet.coding.planner.epoch_layout import EpochLayout
from cdcnet.daemon.master.epochs.dealing import Stretch, deal
from cdcnet.engine.operations._random_keys import next_in_range
from cdcnet.engine.operations.dealt_order import keys_at
from cdcnet.model.reading import EpochTerms

import oracle

records, ranks, batch_sizes = st.integers(0, 200), st.integers(1, 9), st.integers(1, 12)


def layout_of(count, world_size, batch_size, drop_last=False, remaining=None):
    terms = EpochTerms("", 0, world_size, batch_size, drop_last, remaining=remaining)
    return EpochLayout(count, terms)


def batches_of(layout, rank):
    positions = [position for stretch in layout.part(rank) for position in stretch]
    ends = [layout.records_before(rank, batch) for batch in range(layout.batches + 1)]
    return [positions[ends[batch] : ends[batch + 1]] for batch in range(layout.batches)]


@given(records, ranks, batch_sizes)
def test_all_ranks_get_as_many_batches_and_every_record_comes_once(count, world_size, batch_size):
    if count % world_size and (count < world_size or batch_size == 1):
        with pytest.raises(InputError, match="drop_last=True"):
            layout_of(count, world_size, batch_size)
        return
    layout = layout_of(count, world_size, batch_size)
    for rank, part in enumerate(oracle.parts_of(np.arange(count), world_size)):
        batches = batches_of(layout, rank)
        assert [position for batch in batches for position in batch] == part.tolist()
        assert all(0 < len(batch) <= batch_size for batch in batches)
        assert all(len(batch) == batch_size for batch in batches[:-2])


@given(records, ranks, batch_sizes)
def test_drop_last_gives_the_full_batches_that_every_rank_has(count, world_size, batch_size):
    layout = layout_of(count, world_size, batch_size, drop_last=True)
    parts = oracle.parts_of(np.arange(count), world_size)
    kept = min(map(len, parts)) // batch_size * batch_size
    for rank, part in enumerate(parts):
        assert batches_of(layout, rank) == part[:kept].reshape(-1, batch_size).tolist()


@given(records, st.lists(st.tuples(ranks, st.integers(2, 12), st.integers(0, 5)), max_size=4))
def test_resuming_under_other_ranks_gives_each_record_once(count, runs):
    seen, remaining = [], None
    for world_size, batch_size, batches in [*runs, (1, 1, count)]:
        assume(not 0 < count - len(seen) < world_size)
        layout = layout_of(count, world_size, batch_size, remaining=remaining)
        for rank in range(world_size):
            seen += [p for batch in batches_of(layout, rank)[:batches] for p in batch]
        remaining = layout.remaining_after(batches)
    assert sorted(seen) == list(range(count))


@given(st.integers(1, 3000), st.sampled_from([2, 8, 64]), st.integers(0, 99))
def test_the_keys_at_some_positions_are_found_without_sorting_all(count, bits, seed):
    generator = np.random.default_rng(seed)
    keys = generator.integers(0, 1 << bits, count, np.uint64) << np.uint64(64 - bits)
    positions = np.unique(generator.integers(0, count, 9))
    found, starts = keys_at(lambda: np.array_split(keys, 3), count, positions)
    in_order = sorted(keys.tolist())
    assert found.tolist() == [in_order[position] for position in positions]
    assert starts.tolist() == [in_order.index(key) for key in found.tolist()]


def workers_by_position(count, stretches, workers):
    dealt = deal(count, stretches, workers)
    starts, makers = np.array(dealt).T
    return np.repeat(makers, np.diff(starts, append=count))


@given(st.integers(9, 200), st.lists(st.sets(st.integers(0, 4)), min_size=1, max_size=9))
def test_each_stretch_is_made_by_a_worker_that_may(count, able):
    parts = oracle.parts_of(np.arange(count), len(able))
    wanted = [(part, sorted(some)) for part, some in zip(parts, able, strict=True) if some]
    stretches = [Stretch(range(part[0], part[-1] + 1), tuple(some)) for part, some in wanted]
    makers = workers_by_position(count, stretches, 5)
    assert len(makers) == count and all(np.isin(makers[part], some).all() for part, some in wanted)


def test_what_any_worker_may_make_evens_out_the_shares():
    stretches = [Stretch(range(25), (2,)), Stretch(range(25, 100), (0, 1, 2, 3))]
    assert np.bincount(workers_by_position(100, stretches, 4)).tolist() == [25] * 4


def test_the_kernel_moves_whole_intervals_of_keys():
    stream, half = np.random.PCG64(5), np.uint64(1 << 63)
    state = stream.state["state"]
    starts, shifts = np.array([0, half], np.uint64), np.array([half, half], np.uint64)
    positions, counts = np.array([0]), np.array([50])
    keys = next_in_range(
        state["state"], state["inc"], positions, counts, 0, half - 1, starts, shifts
    )
    raw = stream.random_raw(positions[0])
    assert keys.tolist() == (raw[raw >= half] - half).tolist()
