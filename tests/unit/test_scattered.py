"""Where a source that lies on several workers is cut, and who makes each file."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cdcnet.daemon.master.placing.origins import makers, targets_for
from cdcnet.model.splits import Home


def homes_of(*sizes):
    return [Home(size, (node,)) for node, size in enumerate(sizes, 1)]


def test_a_cut_moves_to_the_end_of_a_workers_data_only_if_that_is_near():
    assert targets_for(homes_of(103, 97, 100), np.ones(3, int)).tolist() == [0, 103, 200, 300]
    assert targets_for(homes_of(150, 50, 100), np.ones(3, int)).tolist() == [0, 100, 200, 300]


@given(st.lists(st.integers(0, 1000), max_size=9), st.lists(st.integers(1, 50), min_size=1))
def test_cuts_rise_from_end_to_end(sizes, weights):
    cuts = targets_for(homes_of(*sizes), np.array(weights))
    assert (cuts[0], cuts[-1], len(cuts)) == (0, sum(sizes), len(weights) + 1)
    assert (np.diff(cuts) >= 0).all()


def test_a_file_is_made_where_that_sends_least():
    homes, cuts = homes_of(100, 100, 100), np.array([0, 100, 230, 300])

    def chosen(holders, sends_once):
        holds = np.array([[worker in some for worker in range(3)] for some in holders])
        return makers(homes, [1, 2, 3], cuts, holds, sends_once).tolist()

    assert chosen([{1, 2}, {0, 2}, {0, 2}], sends_once=True) == [0, 1, 2]
    assert chosen([{0, 2}, {0, 2}, {0, 2}], sends_once=False) == [0, 2, 2]
