from dataclasses import replace

import numpy as np
import pytest

import cdcnet
from cdcnet.coding.schemes.holders import choose_templates, part_bounds


@pytest.mark.parametrize(
    ("scheme", "r", "pieces"),
    [("flcd", 4, 8), ("flcd", 4, 48), ("kr", 2, 4), ("lmya", 2, 28), ("uncoded", 1, 2000)],
)
def test_whole_pieces_reach_the_load_of_the_design(scheme, r, pieces):
    design = cdcnet.design(scheme, 8, r)
    counts = np.bincount(choose_templates(design, pieces, {}), minlength=design.files)
    assert replace(design, weights=counts).load == design.load
    assert np.ptp(counts @ design.holds) == 0


def test_few_pieces_do_not_pile_up_on_one_worker():
    design = cdcnet.design("flcd", 16, 4)
    assert design.holds[choose_templates(design, 8, {})].sum(axis=0).tolist() == [2] * 16


def test_a_piece_stays_with_a_worker_that_has_it():
    design, holders = cdcnet.design("kr", 8, 4), {n: 7 - n for n in range(8)}
    templates = choose_templates(design, 16, holders)
    assert all(design.holds[templates[piece], worker] for piece, worker in holders.items())
    assert replace(design, weights=np.bincount(templates)).load == design.load


def test_only_the_parts_of_a_missing_worker_move():
    assert part_bounds(10, [2, 1, 1, 1], [1, 2, 3, 4]).tolist() == [0, 4, 6, 8, 10]
    assert part_bounds(10, [2, 1, 1, 1], [1, 3]).tolist() == [0, 4, 10]
