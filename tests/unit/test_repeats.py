"""How parts are dealt for a result's further copies."""

import numpy as np
import pytest

import cdcnet
from cdcnet.daemon.master.running.repeats import deals, renumbered


@pytest.mark.parametrize(("workers", "r"), [(16, 7), (6, 3), (7, 3), (8, 2.5)])
def test_a_repeat_has_the_same_load_and_puts_every_part_elsewhere(workers, r):
    design = cdcnet.design("flcd", workers, r)
    (deal,) = deals(design.shares, np.zeros(workers, int), 1)
    again = renumbered(design, deal.workers)
    again.check()
    assert again.load == design.load and (again.holds == design.holds[:, deal.workers]).all()
    assert deal.is_useful.all() and (deal.workers != np.arange(workers)).all()


def test_copies_go_to_other_zones_and_never_twice_to_one_worker():
    zones = np.array([0, 1, 2, 0, 1, 2])
    first, second = deals(np.ones(6, int), zones, 2)
    assert first.is_useful.all() and second.is_useful.all()
    for part in range(6):
        assert sorted(zones[[part, first.workers[part], second.workers[part]]]) == [0, 1, 2]


def test_a_part_that_no_worker_of_its_share_can_take_is_left_to_be_copied():
    first, second = deals(np.array([1, 2, 2]), np.zeros(3, int), 2)
    assert first.is_useful.tolist() == [False, True, True] and not second.is_useful.any()
    (deal,) = deals(np.array([1, 1, 2, 2]), np.array([0, 0, 1, 1]), 1)
    assert not deal.is_useful.any(), "its copy would be lost with the same zone"
