"""`cluster.epoch`, with all the ranks on the workers' one host. in_lab/ has them on many."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cdcnet
from cdcnet.client.records import stored

import oracle
from harness import Daemons, exhaustive
from storing import put_array

ROWS = np.arange(10_007 * 6).reshape(-1, 2, 3)


def ranks_of(cluster, name, world_size, seed=1, batch_size=64, **arguments):
    arguments |= {"seed": seed, "world_size": world_size, "batch_size": batch_size}
    return [cluster.epoch(name, rank=rank, **arguments) for rank in range(world_size)]


def is_epoch(batches_by_rank, rows, seed=1):
    parts = oracle.parts_of(oracle.permutation(seed, len(rows)), len(batches_by_rank))
    return all(
        np.array_equal(np.concatenate(list(batches)), rows[part])
        for batches, part in zip(batches_by_rank, parts, strict=True)
    )


def test_text_is_cut_as_shuffle_cuts_its_parts(two):
    Path("in.jsonl").write_text("".join(f'{{"n": "{"x" * (n % 50)}{n}"}}\n' for n in range(1001)))
    two.put("in.jsonl", "text")
    ranks = [list(rank) for rank in ranks_of(two, "text", 3, seed=2**60 - 1)]
    two.shuffle("cdc:text", "parts/", seed=2**60 - 1, parts=3)
    parts = [path.read_bytes().splitlines() for path in sorted(Path("parts").glob("part-*"))]
    assert [[line for batch in rank for line in batch] for rank in ranks] == parts


def test_parquet_starts_at_a_batch_and_drops_the_last(two):
    table = pa.table({"n": range(1003), "text": [f"row {n}" for n in range(1003)]})
    pq.write_table(table, "in.parquet", row_group_size=100)
    two.put("in.parquet", "table")
    ranks = ranks_of(two, "table", 3, batch_size=50, start=2, drop_last=True)
    for rank, part in zip(ranks, oracle.parts_of(oracle.permutation(1, 1003), 3), strict=True):
        assert list(rank) == table.take(part[100:300]).to_batches(50)


def test_a_rank_that_is_one_record_short_has_as_many_batches(two):
    put_array(two, "rows", ROWS[:25])
    batches = [list(rank) for rank in ranks_of(two, "rows", 3, batch_size=4)]
    assert [list(map(len, some)) for some in batches] == [[4, 4, 1], [4, 3, 1], [4, 3, 1]]
    assert is_epoch(batches, ROWS[:25])


def test_sets_with_few_records(six):
    for count in (1, 3):
        put_array(six, "few", ROWS[:count], r=2)
        assert is_epoch(ranks_of(six, "few", count), ROWS[:count])
    with pytest.raises(cdcnet.InputError, match=r"3 records for 4 ranks.*fewer ranks"):
        ranks_of(six, "few", 4)
    with pytest.raises(cdcnet.InputError, match="batch_size of 1"):
        ranks_of(six, "few", 2, batch_size=1)
    assert [list(rank) for rank in ranks_of(six, "few", 4, drop_last=True)] == [[]] * 4
    put_array(six, "few", ROWS[:0])
    assert [list(rank) for rank in ranks_of(six, "few", 2)] == [[]] * 2


@pytest.mark.parametrize(
    "wrong",
    [
        {"rank": 2},
        {"rank": -1},
        {"world_size": 0},
        {"seed": -1},
        {"seed": 2**60},
        {"seed": None},
        {"batch_size": 0},
        {"batch_size": True},
        {"start": 7},
        {"timeout": 0},
        {"hosts": [1]},
        {"hosts": [1, 3]},
        {"hosts": 1},
    ],
    ids=str,
)
def test_bad_arguments_are_refused_at_the_call(two, wrong):
    put_array(two, "rows", ROWS[:24])
    with pytest.raises(cdcnet.InputError, match=f"^{next(iter(wrong))} "):
        two.epoch("rows", **{"seed": 0, "rank": 0, "world_size": 2, "batch_size": 2} | wrong)


def numbered(count, width):
    """Random rows of eight-byte words, each of which starts with its number."""
    rows = np.random.default_rng(0).integers(0, 1 << 63, (count, width))
    rows[:, 0] = range(count)
    return rows


def numbers_of(ranks):
    return [[batch[:, 0] for batch in rank] for rank in ranks]


def by_step(ranks):
    return [sorted(np.concatenate(step).tolist()) for step in zip(*ranks, strict=True)]


def holders_of(cluster, name):
    parts = cluster.parts(name)
    return np.repeat([part.holders for part in parts], [part.records for part in parts], axis=0)


def fetched_share(ranks, holders, hosts):
    each = zip(map(np.concatenate, ranks), hosts, strict=True)
    return sum((holders[numbers] != host).all(axis=1).sum() for numbers, host in each) / len(
        holders
    )


def worst_bias(ranks, count):
    """That of any rank, where the records are 100 classes in order."""
    counts = (np.bincount(np.concatenate(rank) * 100 // count, minlength=100) for rank in ranks)
    return max(np.abs(some / some.sum() - 0.01).sum() / 2 for some in counts)


@pytest.mark.parametrize(
    ("world_size", "design"),
    [(1, {"r": 2}), exhaustive(4, {"r": 3}), (13, {"scheme": "lmya", "r": 2}), (5, {"r": 1})],
)
def test_each_rank_gets_its_part_of_the_permutation_with_no_job(six, world_size, design):
    put_array(six, "rows", ROWS, **design)
    before = six.jobs(all=True)
    ranks = ranks_of(six, "cdc:rows", world_size)
    batches = [list(rank) for rank in ranks]
    assert is_epoch(batches, ROWS) and six.jobs(all=True) == before
    assert {len(some) for some in [*ranks, *batches]} == {-(-len(ROWS) // (64 * world_size))}


def test_runs_know_nothing_of_each_other(two):
    """They start interleaved, with other seeds, and one of them never reads."""
    put_array(two, "rows", ROWS)
    first, second, _ = zip(
        *(
            [
                two.epoch("rows", seed=seed, rank=rank, world_size=2, batch_size=8)
                for seed in (1, 2, 1)
            ]
            for rank in range(2)
        ),
        strict=True,
    )
    put_array(two, "rows", ROWS[:9])
    assert is_epoch(second, ROWS, seed=2) and is_epoch(first, ROWS)


def test_a_rank_needs_no_other(two):
    put_array(two, "rows", ROWS)
    alone = two.epoch("rows", seed=1, rank=2, world_size=3, batch_size=8, timeout=0.01)
    part = oracle.parts_of(oracle.permutation(1, len(ROWS)), 3)[2]
    assert np.array_equal(np.concatenate(list(alone)), ROWS[part])


def test_a_put_is_spread_so_that_local_dealing_is_fair_and_fetches_next_to_nothing(caplog):
    count = 200_003
    order = oracle.permutation(1, count)
    with cdcnet.local(8) as cluster:
        cluster.put(rows := numbered(count, 8), "set", r=2)
        records, holders = cdcnet.Records("cdc:set", peers=cluster), holders_of(cluster, "set")
        assert np.array_equal(np.concatenate(list(cluster.read("set"))), rows)
        guessed = [1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7, 8, 8]
        for hosts, is_given in (([3, 8, 1, 2, 7, 6, 5, 4], True), (guessed, False)):
            size, given = 256 // len(hosts), hosts if is_given else None
            ranks = numbers_of(
                ranks_of(cluster, records, len(hosts), 1, size, local=True, hosts=given)
            )
            assert by_step(ranks) == [sorted(order[at : at + 256]) for at in range(0, count, 256)]
            assert fetched_share(ranks, holders, hosts) < 0.0005
            assert worst_bias(ranks, count) < 0.05

        # Two ranks on the same row of the design hold half of it.
        ranks = numbers_of(ranks_of(cluster, records, 2, local=True, hosts=[1, 2]))
        assert (
            0.49 < fetched_share(ranks, holders, [1, 2]) < 0.51 and worst_bias(ranks, count) < 0.05
        )

        # What has no holders is dealt evenly, so a rank on the master's host gets its share.
        mixed = cdcnet.mix([(records, 1), (cdcnet.Records(-1 - rows), 1)])
        for rank in numbers_of(ranks_of(cluster, mixed, 3, local=True, hosts=[0, 1, 5])):
            assert abs((np.concatenate(rank) < 0).mean() - 0.5) < 0.01

        cluster.put(rows[: count // 2], "set", append=True)
        ranks = numbers_of(ranks_of(cluster, "set", 8, local=True))
        assert sum(map(len, map(np.concatenate, ranks))) == count + count // 2
    assert not caplog.text


def test_long_stretches_are_fetched_and_not_dealt_with_a_bias(six, caplog):
    put_array(six, "small", numbered(120_000, 2), r=2)
    ranks = numbers_of(ranks_of(six, "small", 6, local=True))
    assert "`cdcctl put cdc:small small --r 2` spreads it" in caplog.text
    assert worst_bias(ranks, 120_000) < 0.05
    assert by_step(ranks)[0] == sorted(oracle.permutation(1, 120_000)[: 6 * 64])


@pytest.mark.parametrize(
    ("fault", "is_near"), [("worker", False), ("worker", True), ("master", False)]
)
def test_a_fault_in_the_middle_changes_no_batch(tmp_path, monkeypatch, fault, is_near):
    monkeypatch.setattr(stored, "is_local", lambda _: is_near)
    monkeypatch.setattr(stored, "_OPENED_AHEAD_BYTES", 0)
    with Daemons(tmp_path, 3) as daemons:
        cluster = daemons.start_all().cluster
        cluster.put(numbered(10_000, 64), "rows", r=2)
        expected = numbers_of(ranks_of(cluster, "rows", 3, local=True))
        assert fetched_share(expected, holders_of(cluster, "rows"), [1, 2, 3]) < 0.01
        ranks = ranks_of(cluster, "rows", 3, local=True)[:2]
        firsts = [next(rank) for rank in ranks]
        daemons.kill(2 if fault == "worker" else 0)
        if fault == "master":
            daemons.start_all()
        late = ranks_of(cluster, "rows", 3, local=True)[2]
        found = numbers_of(
            [*([first, *rank] for first, rank in zip(firsts, ranks, strict=True)), late]
        )
    assert [np.concatenate(rank).tolist() for rank in found] == [
        np.concatenate(rank).tolist() for rank in expected
    ]


def test_an_epoch_with_no_holder_left_says_so(three, monkeypatch):
    monkeypatch.setattr(stored, "is_local", lambda _: False)
    put_array(three.cluster, "rows", ROWS, r=1)
    (batches,) = ranks_of(three.cluster, "rows", 1)
    three.kill(2)
    with pytest.raises(cdcnet.JobError, match="worker 2"):
        list(batches)
