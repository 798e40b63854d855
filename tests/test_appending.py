"""A dataset is a list of files: it grows, several are read as one, and a result has any number."""

import io
import random
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cdcnet

import oracle
from harness import cdcctl, eventually, exhaustive, get, sort_bytes
from stopping import commits, killed_at
from storing import NEW, OLD, copies, put, stored_bytes

BIG = oracle.random_kv16(100_000, 3)


def save(name, data):
    Path(name).write_bytes(data)
    return name


def lines(count, seed):
    pick = random.Random(seed)
    return b"".join(b"%s\n" % pick.randbytes(12).hex().encode() for _ in range(count))


@pytest.mark.parametrize("transport", ["fanout", "hub"])
@pytest.mark.parametrize("way", ["--append", "named first"])
def test_only_the_new_data_is_sent(four, way, transport):
    more = oracle.random_kv16(3000, 4)
    put(four, "all", BIG, r=2, transport=transport)
    alone = put(four, "alone", more, r=2, transport=transport).network_bytes.total
    if way == "--append":
        report = put(four, "all", more, append=True)
    else:
        report = four.cluster.put(["cdc:all", save("new.kv16", more)], "all")
    assert report.network_bytes.total <= 1.3 * alone
    assert (report.bytes, report.r, report.copies, report.transport) == (
        len(BIG + more),
        2,
        2,
        transport,
    )
    assert get(four.cluster, "all") == BIG + more


@pytest.mark.parametrize("seed", [0, *map(exhaustive, range(1, 6))])
def test_a_dataset_that_has_grown_reads_as_one_that_was_put_whole(six, seed):
    pick, name = random.Random(seed), f"grown-{seed}"
    design = pick.choice(
        [{"r": 3}, {"scheme": "lmya", "r": 2}, {"scheme": "kr", "r": 2}, {"r": 2.5}]
    )
    pieces = [lines(pick.choice([0, 1, 40, 3000]), (seed, n).__hash__()) for n in range(8)]
    for number, piece in enumerate(pieces):
        # A last line may have no end.
        six.put(save("in.txt", piece[: -(number % 2) or None]), name, append=True, **design)
    whole = b"".join(pieces).splitlines(keepends=True)
    assert get(six, name).splitlines() == b"".join(whole).splitlines()
    output, report = sort_bytes(six, f"cdc:{name}")
    assert output == b"".join(sorted(whole)) and report.seconds.place == 0
    six.shuffle(f"cdc:{name}", shuffled := io.BytesIO(), seed=seed)
    assert shuffled.getvalue() == b"".join(whole[n] for n in oracle.permutation(seed, len(whole)))
    assert [line + b"\n" for batch in six.read(name) for line in batch] == whole
    assert six.repair(name).restored == 0


def test_many_small_appends_keep_the_load_and_make_few_files(six):
    pieces = [oracle.random_kv16(4000, seed) for seed in range(30)]
    for piece in pieces:
        six.put(save("in.kv16", piece), "grown", r=3, append=True)
    six.put(save("in.kv16", b"".join(pieces)), "whole", r=3)
    (output, grown), (_, whole) = (
        sort_bytes(six, name, transport="hub") for name in ("cdc:grown", "cdc:whole")
    )
    assert output == oracle.sorted_kv16(b"".join(pieces))
    assert grown.wire_bytes <= 1.15 * whole.wire_bytes
    assert len(six.parts("grown")) < 15 * len(six.parts("whole"))


def test_tables_grow(two):
    frames = [
        pd.DataFrame({"k": [3, 1], "tag": pd.Categorical(["x", "y"])}),
        pd.DataFrame({"k": [2, 0], "tag": pd.Categorical(["z", "x"])}),
    ]
    for number, frame in enumerate(frames):
        frame.to_parquet("in.parquet", index=False)
        two.put("in.parquet", "frames", append=bool(number))
        two.put(np.array(frame.k), "arrays", append=bool(number))
        two.put(
            save("in.csv", frame.to_csv(index=False, sep=";").encode()), "rows", append=bool(number)
        )
    table = pq.read_table(io.BytesIO(sort_bytes(two, "cdc:frames", by="k")[0]))
    assert table.to_pydict() == {"k": [0, 1, 2, 3], "tag": ["x", "y", "z", "x"]}
    assert pq.read_table(io.BytesIO(get(two, "frames")))["tag"].to_pylist() == ["x", "y", "z", "x"]
    assert pa.table(two.read("frames"))["k"].to_pylist() == [3, 1, 2, 0]
    assert np.load(io.BytesIO(get(two, "arrays"))).tolist() == [3, 1, 2, 0]
    assert get(two, "rows") == b"k;tag\n3;x\n1;y\n2;z\n0;x\n"


@pytest.mark.parametrize(
    ("stored", "new", "options", "message"),
    [
        (("a.csv", b"k,v\n1,2\n"), ("b.csv", b"k,w\n3,4\n"), {}, "has another header"),
        (("a.csv", b"k,v\n1,2\n"), ("b.jsonl", b'{"k":1}\n'), {}, "has another format"),
        (("a.csv", b"k,v\n1,2\n"), ("b.csv", b"k,v\n3,4,5\n"), {}, "line 2"),
        (("a.jsonl", b'{"k":1}\n'), ("b", b"k,v\n1,2\n"), {}, "line 1"),
        (("a.csv", b"k,v\n1,2\n"), ("b.csv", b"k,w\n"), {}, "has another header"),
        (("a.csv", "k,v\n1,2\n".encode("utf-16")), ("b.csv", b"k,v\n3,4\n"), {}, "encoding"),
        (("a.txt", "a\n".encode("utf-16")), ("b.txt", b"bcd\n"), {}, "encoding"),
        (("a.kv16", OLD), ("b.kv16", NEW[:-1]), {}, "20"),
        (("a.kv16", OLD), ("b.kv16", NEW), {"r": 1}, "which an append keeps"),
    ],
)
def test_what_does_not_fit_is_refused(two, stored, new, options, message):
    two.put(save(*stored), "kept")
    with pytest.raises(cdcnet.InputError, match=message):
        two.put(save(*new), "kept", append=True, **options)
    assert get(two, "kept") == stored[1]


@pytest.mark.parametrize(
    ("texts", "encoding", "given"),
    [
        (["", "k;v\n1;é\n", "", "k;v\n", "k;v\n2;ü"], "utf-8", None),
        (["k;v\n1;é\n", "k;v\n2;ü"], "utf-16", None),
        (["k;v\n1;é\n", "k;v\n2;ü"], "cp1252", None),
        (["k;v\n1;é\n", "k;v\n2;ü"], "cp1252", "cp1252"),
    ],
)
def test_text_is_appended_as_it_was_saved(two, texts, encoding, given):
    for number, text in enumerate(texts):
        two.put(save("in.csv", text.encode(encoding)), "saved", append=number > 0, encoding=given)
    assert get(two, "saved").decode(encoding) == "k;v\n1;é\n2;ü"


def test_the_encoding_of_a_dataset_is_not_taken_for_a_file_beside_it(two):
    two.put(save("a.txt", "a\n".encode("utf-16")), "wide")
    with pytest.raises(cdcnet.InputError, match="mix utf-16-le and utf-8"):
        sort_bytes(two, ["cdc:wide", save("b.txt", b"bcd\n")])


TEXT = pa.table({"k": [1, 2], "s": ["x", "y"]})
CLOSE_SCHEMAS = {
    "all null": pa.table({"k": [3], "s": [None]}),
    "required": TEXT.cast(pa.schema([("k", pa.int64(), False), ("s", pa.string(), False)])),
    "large": TEXT.cast(pa.schema([("k", pa.int64()), ("s", pa.large_string())])),
}


@pytest.mark.parametrize("other", CLOSE_SCHEMAS)
@pytest.mark.parametrize("step", [1, -1], ids=["appended", "stored"])
def test_schemas_that_go_together_as_files_do_in_a_dataset(four, other, step):
    first, second, cluster = *[TEXT, CLOSE_SCHEMAS[other]][::step], four.cluster
    cluster.put(first, "close", r=2)
    cluster.put(second, "closer", r=2)
    cluster.put(["cdc:close", "cdc:closer"], "closest")
    cluster.put(second, "close", append=True)
    for name in ("close", "closest"):
        rows = first.to_pylist() + second.to_pylist()
        assert pq.read_table(io.BytesIO(get(cluster, name))).to_pylist() == rows
        assert pa.table(cluster.read(name)).to_pylist() == rows
        assert not cluster.repair(name).restored


def test_categories_may_outgrow_the_indices_of_the_first_file(two):
    each = [[f"a{n}" for n in range(100)], [f"b{n}" for n in range(300)]]
    for number, names in enumerate(each):
        two.put(pd.DataFrame({"name": pd.Categorical(names)}), "names", append=number > 0)
    assert pq.read_table(io.BytesIO(get(two, "names")))["name"].to_pylist() == each[0] + each[1]


def test_a_dataset_of_parts_takes_no_append(two):
    two.partition(save("a.csv", b"k,v\n1,2\n"), "cdc:parted", by="k", parts=3)
    with pytest.raises(cdcnet.InputError, match="belongs in a certain part"):
        two.put("a.csv", "parted", append=True)


def test_a_reader_keeps_its_version_and_restore_undoes_an_append(three):
    put(three, "x", OLD, r=2)
    with three.cluster.read("x", batch_size=100) as batches:
        first = next(batches)
        put(three, "x", NEW, append=True)
        put(three, "x", NEW, append=True)
        assert b"".join(one.tobytes() for one in (first, *batches)) == OLD
    eventually(lambda: stored_bytes(three) <= 2 * len(OLD + NEW + NEW))
    three.cluster.restore("x")
    assert get(three.cluster, "x") == OLD + NEW


def test_appends_at_one_time_all_count(four):
    put(four, "many", b"", r=2)
    pieces = [oracle.random_kv16(100, seed) for seed in range(4)]
    paths = [four.shared / f"piece-{number}.kv16" for number in range(4)]
    with ThreadPoolExecutor() as pool:
        list(
            pool.map(
                lambda path, piece: four.cluster.put(save(path, piece), "many", append=True),
                paths,
                pieces,
            )
        )
    stored = get(four.cluster, "many")
    assert sorted(stored[at : at + 2000] for at in range(0, len(stored), 2000)) == sorted(pieces)


def test_an_append_while_a_worker_is_down_loses_no_copy(three):
    put(three, "x", OLD, r=2)
    three.kill(3)
    assert put(three, "x", NEW, append=True).copies == 2
    three.start_all().kill(1)
    assert sort_bytes(three.cluster, "cdc:x")[0] == oracle.sorted_kv16(OLD + NEW)
    three.start_all().cluster.repair("x")
    assert copies(three) == {"x": 2} and get(three.cluster, "x") == OLD + NEW


@pytest.mark.parametrize(
    "point",
    [
        "sealed",
        "saved on the master",
        *map(exhaustive, ["replicated", "commit recorded", "cleaned up"]),
    ],
)
def test_an_append_that_loses_its_master_happens_once(stoppable, point):
    put(stoppable, "log", OLD, r=2)
    before, path = commits(stoppable, "log"), save(stoppable.shared / "new.kv16", NEW)
    with killed_at(stoppable, point):
        job = stoppable.cluster.put(path, "log", append=True, detach=True)
    stoppable.start_all()
    assert job.wait().bytes == len(OLD + NEW)
    assert get(stoppable.cluster, "log") == OLD + NEW and commits(stoppable, "log") == before + 1


def test_several_datasets_are_read_in_place_and_coded(four):
    put(four, "mon", OLD, r=2)
    put(four, "tue", NEW, r=2)
    names = ["cdc:mon", "cdc:tue", "cdc:mon"]
    output, report = sort_bytes(four.cluster, names)
    assert output == oracle.sorted_kv16(OLD + NEW + OLD)
    assert (report.r, report.seconds.place, report.network_bytes.input) == (2, 0, 0)
    assert four.cluster.put(names, "week").network_bytes.total < len(NEW) / 2
    four.cluster.remove("mon")
    assert get(four.cluster, "week") == OLD + NEW + OLD


def test_datasets_of_two_designs_move_between_the_workers_with_a_note(four):
    put(four, "mon", OLD, r=2)
    put(four, "tue", NEW, scheme="lmya", r=3)
    output, report = sort_bytes(four.cluster, ["cdc:mon", "cdc:tue"])
    assert output == oracle.sorted_kv16(OLD + NEW)
    assert "differ in their design" in " ".join(report.notes)
    assert report.network_bytes.input < len(OLD + NEW)


@pytest.mark.parametrize(
    ("parts", "transport"), [(2, "fanout"), (7, "hub"), exhaustive(40, "fanout")]
)
def test_a_shuffle_stores_as_many_parts_as_are_asked_for(four, parts, transport):
    records = lines(30, 0).splitlines() if parts == 40 else lines(5000, 0).splitlines()
    four.cluster.put(
        save("in.txt", b"\n".join(records)), "text", scheme="lmya", r=3, transport=transport
    )
    cdcctl(
        "shuffle",
        "cdc:text",
        "-o",
        "cdc:shards",
        "--parts",
        parts,
        "--seed",
        5,
        "--peers",
        four.peers,
    )
    expected = [
        [records[n] for n in part]
        for part in oracle.parts_of(oracle.permutation(5, len(records)), parts)
    ]
    assert [list(chain(*four.cluster.read("shards", part))) for part in range(parts)] == expected
    assert {len(part.holders) for part in four.cluster.parts("shards")} == {2}


def test_the_parts_of_a_table_are_tables(two):
    pq.write_table(pa.table({"n": np.arange(1000)}), "in.parquet")
    two.sort("in.parquet", "cdc:ranges", by="n:desc", parts=3)
    two.get("ranges", "out/")
    found = [pq.read_table(path)["n"].to_pylist() for path in sorted(Path("out").glob("part-*"))]
    assert found == [list(part) for part in oracle.parts_of(np.arange(1000)[::-1], 3)]
