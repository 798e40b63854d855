from collections import Counter
from fractions import Fraction as F
from itertools import combinations, product
from math import prod

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import cdcnet
from cdcnet.base.units import parse_r
from cdcnet.coding import schemes
from cdcnet.coding.schemes.adapt import adapt
from cdcnet.coding.schemes.scheme import counted_figures
from cdcnet.coding.schemes.zones import shares_by_zone, within_zones
from cdcnet.engine.shuffle_plan import ShufflePlan

# K, r, FLCD's load, its N = G, its shares, LMYA's N and G, KR's N and G
TABLE = [
    (16, 3, F(15, 37), 150, (4, 5), (560, 1820), None),
    (16, 4, F(1, 4), 256, (1,), (1820, 4368), (64, 192)),
    (16, 5, F(15, 88), 324, (2, 3), (4368, 8008), None),
    (16, 7, F(7, 78), 288, (1, 2), (11440, 12870), None),
    (18, 4, F(8, 31), 400, (3, 4), (3060, 8568), None),
    (22, 3, F(63, 146), 392, (6, 7), (1540, 7315), None),
    (22, 4, F(40, 147), 900, (4, 5), (7315, 26334), None),
    (22, 5, F(5, 26), 1600, (3, 4), (26334, 74613), None),
    (25, 3, F(84, 191), 576, (7, 8), (2300, 12650), None),
    (25, 4, F(40, 143), 1512, (5, 6), (12650, 53130), None),
    (25, 5, F(1, 5), 3125, (1,), (53130, 177100), (625, 2500)),
]
SMALL = [spec for workers in range(1, 11) for spec in schemes.every_spec(workers, workers)]


def load_of_messages(design):
    """From the messages that each worker would send, with no formula."""
    sent = F(0)
    for worker in range(design.workers):
        plan = ShufflePlan(design, worker, coded=True)
        row, receiver = np.divmod(plan.known_ivs, design.workers)
        weights = design.weights[plan.held_files[row]].astype(object)
        sizes = np.append(0, (weights * design.shares[receiver]).cumsum())
        first, end, _, parts = plan.outgoing_cuts
        starts = plan.outgoing.starts[:-1]
        longest = np.maximum.reduceat(sizes[end] - sizes[first], starts)
        sent += sum(map(F, longest.tolist(), parts[starts].tolist()))
    return sent / (int(design.weights.sum()) * int(design.shares.sum()))


def held_parts(design):
    return [F(int(held), int(design.weights.sum())) for held in design.weights @ design.holds]


def assert_each_missing_iv_comes_once(design, coded):
    plans = [ShufflePlan(design, worker, coded) for worker in range(design.workers)]
    sent = Counter()
    for plan in plans:
        for receiver, (first, end, part, parts) in zip(
            plan.outgoing.receivers, np.column_stack(plan.outgoing_cuts), strict=True
        ):
            for row, target in (divmod(iv, design.workers) for iv in plan.known_ivs[first:end]):
                assert target == receiver and design.holds[plan.held_files[row], plan.me]
                sent[plan.held_files[row], receiver, part, parts] += 1
    assert set(sent.values()) <= {1}
    arrived = Counter()
    for file, receiver, _, parts in sent:
        arrived[file, receiver] += F(1, int(parts))
    assert arrived == dict.fromkeys(map(tuple, np.argwhere(~design.holds)), 1)
    for plan in plans:
        addressed = [
            p.outgoing.ids[p.outgoing.message[p.outgoing.receivers == plan.me]] for p in plans
        ]
        assert sorted(np.concatenate(addressed)) == plan.incoming.ids.tolist()


@pytest.mark.parametrize(("workers", "r", "load", "count", "shares", "lmya", "kr"), TABLE)
def test_the_published_figures_hold(workers, r, load, count, shares, lmya, kr):
    flcd = cdcnet.design("flcd", workers, r)
    assert (flcd.load, load_of_messages(flcd), flcd.files, flcd.groups) == (
        load,
        load,
        count,
        count,
    )
    assert tuple(np.unique(flcd.shares)) == shares
    design = cdcnet.design("lmya", workers, r)
    assert (design.files, design.groups, design.load) == (*lmya, (1 - F(r, workers)) / r)
    if kr:
        design = cdcnet.design("kr", workers, r)
        assert (design.files, design.groups) == kr
        assert load_of_messages(design) == (1 - F(r, workers)) / (r - 1)


def test_three_workers_with_unequal_shares():
    assert load_of_messages(cdcnet.design("flcd", 3, 2, shares=(1, 2, 2))) == F(3, 20)
    assert load_of_messages(cdcnet.design("lmya", 3, 2)) == F(1, 6)
    uncoded = cdcnet.design("uncoded", 3, shares=(1, 2, 2))
    assert (uncoded.weights.tolist(), load_of_messages(uncoded)) == ([2, 3, 3], F(13, 20))


@given(st.tuples(*[st.integers(1, 60)] * 3))
def test_any_unequal_shares_beat_lmya(shares):
    a, b, c = shares
    load = load_of_messages(cdcnet.design("flcd", 3, 2, shares=shares))
    assert load == F(3 * a * b * c, 2 * (a * b + a * c + b * c) * (a + b + c))
    assert (load < F(1, 6)) == (len(set(shares)) > 1)


@pytest.mark.parametrize(
    ("weights", "r", "files", "load", "shares"),
    [
        ([2] * 6 + [3] * 10, 7, 288, F(7, 78), [1] * 6 + [2] * 10),
        ([2, 1] * 3, 3, 8, F(1, 5), [4, 1] * 3),
        ([2, 1, 1] * 3, 3, 27, F(3, 10), [3, 1, 1] * 3),
        ([6, 3, 3, 4, 4, 4, 6, 6], 3, 18, F(9, 31), [6, 2, 2, 3, 3, 3, 6, 6]),
        ([1] * 5, 2.5, 8, F(7, 20), [1] * 5),
        ([1] * 7, 3.5, 16, F(17, 84), [1] * 7),
        ([1] * 10, 2.5, 48, F(21, 40), [1] * 10),
        ([1] * 16, F(16, 3), 486, F(37, 240), [1] * 16),
    ],
)
def test_weighted_rows_and_fractional_r(weights, r, files, load, shares):
    design = cdcnet.design("flcd", len(weights), r, weights=weights)
    design.check()
    assert (design.files, load_of_messages(design), design.shares.tolist()) == (files, load, shares)
    assert held_parts(design) == [F(r) * weight / sum(weights) for weight in weights]


@pytest.mark.parametrize(
    ("shares", "r", "load", "equal_load"),
    [
        ((1, 2, 2), 2, F(3, 20), F(1, 6)),
        ((1, 1, 2, 2), 2, F(3, 13), F(1, 4)),
        ((1, 2, 3, 4, 5), 2, F(9, 34), F(3, 10)),
        ((1, 1, 1, 2, 2, 2), 3, F(88, 567), F(1, 6)),
    ],
)
def test_lmya_with_unequal_shares(shares, r, load, equal_load):
    assert load_of_messages(cdcnet.design("lmya", len(shares), r, shares=shares)) == load
    assert load_of_messages(cdcnet.design("lmya", len(shares), r)) == equal_load


@given(st.lists(st.integers(1, 10_000), min_size=2, max_size=7), st.integers(1, 6))
def test_lmyas_load_follows_its_formula_for_any_shares(shares, r):
    def e(count):
        return sum(map(prod, combinations(shares, count)))

    assume(r < len(shares))
    design = cdcnet.design("lmya", len(shares), r, shares=shares)
    design.check()
    expected = F((r + 1) * e(r + 1), r * e(r) * e(1))
    assert design.load == load_of_messages(design) == pytest.approx(expected, rel=1e-9)


@st.composite
def clusters(draw):
    workers = draw(st.integers(4, 11))
    weights, zones = (
        draw(st.lists(st.integers(1, draw(st.integers(1, 7))), min_size=workers, max_size=workers))
        for _ in range(2)
    )
    return weights, zones, F(draw(st.integers(24, 6 * workers)), 12)


@given(clusters())
def test_flcd_decodes_and_follows_its_formula_for_any_weights_zones_and_r(cluster):
    weights, zones, r = cluster
    design = cdcnet.design("flcd", len(weights), r, weights=weights, zones=zones)
    design.check()
    assert_each_missing_iv_comes_once(design, coded=True)
    parts, n = held_parts(design), -(-r // 1)
    a = r - n + 1
    per_copy = a * n / (n - 1) + (a < 1 and (1 - a) * (n - 1) / (n - 2))
    assert sum(parts) == r and set(design.holds.sum(axis=1)) == {r // 1, n}
    assert load_of_messages(design) == per_copy / sum(p / (1 - p) for p in parts)
    if min(Counter(zones).values()) > 1:
        for held in design.holds:
            assert len(set(np.array(zones)[held])) == min(held.sum(), len(set(zones)))


@given(clusters(), st.sampled_from(["flcd", "lmya", "kr", "uncoded"]))
def test_formulas_agree_with_the_designs_of_unequal_workers(cluster, scheme):
    weights, zones, r = cluster
    labels = schemes.labels_for(len(weights), weights, zones)
    for spec in schemes.specs_at(len(weights), [1, parse_r(r), int(r)], labels):
        if spec.scheme == scheme:
            assert schemes.figures(spec) == counted_figures(schemes.build(spec), labels)


@pytest.mark.parametrize(("count", "r"), [(3, 1), (3, 2), (3, 3), (3, 4), (4, 2), (4, 3), (2, 3)])
def test_a_zone_imports_only_what_it_has_no_copy_of(count, r):
    zones = [worker % count for worker in range(12)]
    design = cdcnet.design("flcd" if r > 1 else "uncoded", 12, r, zones=zones)
    labels = schemes.labels_for(12, None, zones)
    local = within_zones(design, zones, shares_by_zone(design.shares.tolist(), labels))
    assert_each_missing_iv_comes_once(local, coded=False)
    crossing = sum(
        int(local.weights[file] * local.shares[worker])
        for file, worker in np.argwhere(~local.holds)
        if len({zones[member] for member in local.members[local.routes[file, worker]]}) == 2
    )
    whole = int(local.weights.sum() * local.shares.sum())
    assert F(crossing, whole) == max(1 - F(r, count), 0)


def test_with_no_labels_flcds_rows_are_the_workers_in_their_order():
    """Stores of version 1 have no tables, so their designs must come out the same for ever."""
    for workers, r in [(4, 2), (7, 2), (7, 3), (11, 4), (16, 7)]:
        picks = list(product(*np.array_split(range(workers), r)))
        design = cdcnet.design("flcd", workers, r, weights=[3] * workers, zones="a" * workers)
        assert np.array_equal(design.members, picks) and set(design.weights) == {1}
        assert np.array_equal(np.nonzero(design.holds)[1].reshape(-1, r), picks)


def test_weights_too_odd_for_whole_numbers_are_rounded():
    weights = [1 + 0.731 * worker**1.1 for worker in range(16)]
    design = cdcnet.design("flcd", 16, 7, weights=weights)
    design.check()
    formula = F(7, 6) / sum(p / (1 - p) for p in held_parts(design))
    assert design.load == pytest.approx(formula, rel=1e-6)


def test_flcd_gains_exactly_where_r_does_not_divide_k():
    for workers in range(4, 21):
        for r in range(2, workers // 2 + 1):
            load, even = cdcnet.design("flcd", workers, r).load, (1 - F(r, workers)) / (r - 1)
            assert load < even if workers % r else load == even
    assert np.unique(cdcnet.design("flcd", 22, 6).shares).tolist() == [2, 3]


def test_formulas_agree_with_the_built_designs():
    for spec in SMALL:
        design = schemes.build(spec)
        design.check()
        assert schemes.figures(spec) == counted_figures(design), spec
        assert (design.holds.sum(axis=1) == spec.r).all()


@given(st.sampled_from(SMALL), st.booleans())
def test_each_worker_gets_each_missing_iv_exactly_once(spec, coded):
    assert_each_missing_iv_comes_once(schemes.build(spec), coded)


@given(st.sampled_from([spec for spec in SMALL if spec.workers <= 8]), st.integers(0, 2**32))
def test_so_it_does_after_workers_and_replicas_are_lost(spec, seed):
    random, design = np.random.default_rng(seed), schemes.build(spec)
    survivors = np.sort(random.permutation(spec.workers)[random.integers(spec.r) :])
    holds = design.holds[:, survivors]
    damaged = holds ^ (random.random(holds.shape) < 0.15)
    holds = np.where(damaged.any(axis=1, keepdims=True), damaged, holds)
    adapted = adapt(design, survivors, holds)
    adapted.check()
    assert (adapted.holds == holds).all()
    assert_each_missing_iv_comes_once(adapted, coded=True)


def test_the_default_is_valid_and_buildable_for_any_number_of_workers():
    for workers in range(1, 257):
        assert schemes.figures(schemes.choose(workers)).is_buildable


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("flcd", 16, 9), "valid values of r: 2, 3, 4, 5, 6, 7, 8"),
        (("kr", 16, 3), "valid values of r: 2, 4, 8"),
        (("kr", 7, 2), "no r is valid"),
        (("uncoded", 4, 2), "valid values of r: 1"),
        (("lmya", 40, 20), "137,846,528,820 files"),
        (("lmya", 6, 2.5), "only flcd takes a fractional r"),
        (("flcd", 6, 1.5), "2 <= r <= K/2"),
        (("flcd", 6, float("nan")), "a number like 3 or 2.5"),
        (("flcb", 4, 2), "choose from uncoded, flcd, kr, lmya"),
        (("flcd", 0, 2), "number of workers"),
    ],
)
def test_a_bad_design_is_refused_with_the_remedy(arguments, message):
    with pytest.raises(cdcnet.InputError, match=message):
        cdcnet.design(*arguments)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([{0: [1], 1: [2], 2: [0]}, {0: [2], 1: [0], 2: [1]}], "not decodable"),
        ([{0: [1], 1: [0]}], "never gets"),
        ([{0: [1, 1], 1: [0]}], "twice"),
        ([{0: [7], 1: [0]}], "no file 7"),
    ],
)
def test_a_design_that_cannot_be_decoded_is_refused(groups, message):
    with pytest.raises(cdcnet.InputError, match=message):
        cdcnet.Design.from_lists(3, [[0], [1], [2]], groups)
