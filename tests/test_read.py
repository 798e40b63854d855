"""`cluster.read`, `get --part` and `ls NAME`."""

import csv
import gc
import os
import pickle
import signal
import threading
from pathlib import Path

import duckdb
import numpy as np
import polars
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cdcnet
from cdcnet.client import checked_file, datasets
from cdcnet.client.session import in_session

from harness import cdcctl, cdcctl_json, eventually, exhaustive
from storing import NEW, OLD, put, put_array

IMAGES = np.random.default_rng(0).integers(0, 4, (9001, 3, 10, 10)).astype("<f4")


@pytest.fixture(params=["descriptor", "tcp"])
def way(request, monkeypatch):
    if request.param == "tcp":
        monkeypatch.setattr(checked_file, "is_local", lambda _: False)
    return request.param


@pytest.mark.parametrize("compress", ["none", "zstd"])
def test_an_array_comes_in_batches_of_the_size_asked_for(four, way, compress, monkeypatch):
    put_array(four.cluster, "images", IMAGES, r=2, compress=compress)
    if way == "descriptor":
        monkeypatch.delattr(checked_file.CheckedFile, "_fetch")
    batches = list(four.cluster.read("cdc:images", batch_size=1000))
    assert list(map(len, batches)) == [1000] * 9 + [1]
    assert all(batch.dtype == IMAGES.dtype and batch.flags.writeable for batch in batches)
    assert np.array_equal(np.concatenate(batches), IMAGES)
    assert np.array_equal(np.concatenate(list(four.cluster.read("images"))), IMAGES)


def test_a_structured_array_keeps_its_type_and_is_read_by_field(two):
    kind = np.dtype([("label", ">i2"), ("pixels", "u1", (2, 3)), ("weight", "<f8")], align=True)
    rows = np.zeros(500, kind)
    rows["label"], rows["weight"] = range(500), np.arange(500) / 4
    put_array(two, "rows", rows)
    (whole,) = two.read("rows", batch_size=999)
    assert whole.dtype == kind and np.array_equal(whole, rows)
    (some,) = two.read("rows", batch_size=999, columns=["weight", "label"])
    assert some.tolist() == rows[["weight", "label"]].tolist()


@pytest.mark.parametrize(
    ("name", "text", "records"),
    [
        ("a.txt", b"b\n\n\xff\r\nlast", [b"b", b"", b"\xff\r", b"last"]),
        ("a.jsonl", b'{"a": 1}\n{"a": "\\n"}\n', [b'{"a": 1}', b'{"a": "\\n"}']),
        ("a.csv", b'\xef\xbb\xbfk,v\r\n1,"x\r\ny"\r\n2,z', [b'1,"x\r\ny"', b"2,z"]),
        ("a.csv", "k,v\né,1\n".encode("utf-16"), ["é,1".encode()]),
        ("a.csv", b"k,v\n", []),
        ("a.txt", b"", []),
    ],
)
def test_text_comes_as_bytes_without_line_ends_or_a_header(two, name, text, records):
    Path(name).write_bytes(text)
    two.put(name, "text", format=None if name != "a.txt" else "lines")
    assert list(two.read("text", batch_size=100)) == [records] * bool(records)
    assert sum(part.records for part in two.parts("text")) == len(records)


def test_rows_with_line_breaks_are_whole_across_blocks(two, way):
    rows = [[str(n), "line\n" * (n % 700)] for n in range(3000)] + [["long", "x\n" * 60_000] * 20]
    with open("in.csv", "w", newline="") as file:
        csv.writer(file).writerows([[f"c{n}" for n in range(40)], *rows])
    two.put("in.csv", "long")
    read = [row.decode() for batch in two.read("long") for row in batch]
    assert list(csv.reader(read)) == rows


def test_parts_are_listed_read_and_fetched_alike(four):
    cluster, peers = four.cluster, ["--peers", four.peers]
    put(four, "records", OLD, r=2)
    parts = cdcctl_json("ls", "records", *peers)["parts"]
    assert [one["part"] for one in parts] == list(range(len(parts))) and len(parts) > 1
    fetched = [cdcctl("get", "records", "--part", one["part"], *peers).stdout for one in parts]
    assert b"".join(fetched) == OLD
    for one, data in zip(parts, fetched, strict=True):
        assert (one["records"], one["bytes"], len(one["holders"])) == (len(data) / 20, len(data), 2)
        (batch,) = cluster.read("records", one["part"])
        assert batch.shape == (one["records"], 20) and batch.tobytes() == data
    assert "holders" in cdcctl("ls", "cdc:records", *peers).out
    refusal = cdcctl("get", "records", "out", "--part", len(parts), *peers, code=2).err
    assert f"from 0 to {len(parts) - 1}" in refusal and not Path("out").exists()


def test_a_part_is_a_file_of_its_format(two):
    put_array(two, "images", IMAGES[:100])
    Path("in.csv").write_text("k,v\n" + "".join(f"{n},x\n" for n in range(100)))
    two.put("in.csv", "table")
    arrays, lines = [], []
    for part in two.parts("images"):
        two.get("images", "part.npy", part=part.part)
        arrays.append(np.load("part.npy"))
    for part in two.parts("table"):
        two.get("table", "part.csv", part=part.part)
        header, *rows = Path("part.csv").read_text().splitlines()
        assert header == "k,v" and len(rows) == part.records
        lines += rows
    assert np.array_equal(np.concatenate(arrays), IMAGES[:100])
    assert lines == [f"{n},x" for n in range(100)]


@pytest.fixture
def table(two):
    count = 120_000
    table = pa.table(
        {
            "n": range(count),
            "kind": pa.array(["a", "b", None] * (count // 3)).dictionary_encode(),
            "nested": [{"x": [n, n], "y": str(n)} for n in range(count)],
            "at": pa.array(range(count), pa.timestamp("ms", "Europe/Paris")),
        }
    )
    pq.write_table(table, "in.parquet", row_group_size=25_000)
    two.put("in.parquet", "table")
    return pq.read_table("in.parquet")


def test_parquet_is_an_arrow_stream(two, table, way):
    batches = list(two.read("table", batch_size=7000, columns=["at", "nested"]))
    assert list(map(len, batches)) == [7000] * 17 + [1000]
    assert pa.Table.from_batches(batches).equals(table.select(["at", "nested"]))
    assert polars.DataFrame(two.read("table")).equals(polars.read_parquet("in.parquet"))
    stream = two.read("table")
    assert stream.schema == table.schema
    assert duckdb.sql("select n from stream limit 1").fetchall() == [(0,)]
    joined = duckdb.sql("select count(*), sum(a.n) from stream a join stream b using (n)")
    assert joined.fetchall() == [(len(table), sum(range(len(table))))]


def test_a_sorted_table_and_an_empty_one_are_read_with_their_schema(two, table):
    two.sort("cdc:table", "cdc:sorted", by="n:desc")
    assert pa.table(two.read("sorted"))["n"].to_pylist() == list(range(len(table)))[::-1]
    pq.write_table(table.slice(0, 0), "empty.parquet")
    two.put("empty.parquet", "empty")
    empty = pa.table(two.read("empty"))
    assert (len(empty), empty.schema) == (0, table.schema)


def test_bad_arguments_are_refused_at_the_call(two):
    put_array(two, "pairs", np.zeros(3, [("a", "u1"), ("b", "u1")]))
    Path("in").write_text("a\n")
    two.put("in", "lines", format="lines")
    two.put("in", "bytes")
    threads = threading.active_count()
    for arguments, words in [
        ({"name": "absent"}, "absent"),
        ({"part": -1}, "whole number"),
        ({"part": "0"}, "whole number"),
        ({"batch_size": 0}, "batch_size"),
        ({"batch_size": 2.5}, "batch_size"),
        ({"columns": []}, "one or more"),
        ({"columns": ["a", "a"]}, "different"),
        ({"columns": ["c"]}, "no column 'c'; its columns are 'a', 'b'"),
        ({"name": "lines", "columns": ["a"]}, "leave out `columns`"),
        ({"name": "bytes"}, "stored with no format"),
    ]:
        with pytest.raises(cdcnet.InputError, match=words):
            two.read(**{"name": "pairs"} | arguments)
    assert threading.active_count() <= threads


def damage(path, position):
    with path.open("r+b") as file:
        file.seek(position)
        file.write(b"damage")


@pytest.mark.parametrize("when", [exhaustive("before"), "meanwhile"])
def test_no_damaged_byte_is_given_out(three, way, when, caplog, monkeypatch):
    monkeypatch.setattr(checked_file, "_AHEAD_BYTES", 0)
    rows = np.arange(2_000_000)
    put_array(three.cluster, "rows", rows, scheme="lmya", r=2, compress="none")
    batches = three.cluster.read("rows", batch_size=1000)
    first = [next(batches)] if when == "meanwhile" else []
    for path in three.replicas(1):
        damage(path, path.stat().st_size - 100)
    assert np.array_equal(np.concatenate([*first, *batches]), rows) and "corrupt" in caplog.text
    for path in three.replicas(2):
        damage(path, path.stat().st_size - 100)
    read = []
    with pytest.raises(cdcnet.JobError, match=r"corrupt.*cdcctl repair rows"):
        read.extend(three.cluster.read("rows", batch_size=1000))
    assert np.array_equal(np.ravel(read), rows[: 1000 * len(read)])


@pytest.mark.parametrize(
    ("way", "node"),
    [("descriptor", 0), ("tcp", 1), exhaustive("descriptor", 1), exhaustive("tcp", 0)],
    indirect=["way"],
)
def test_it_goes_on_when_a_node_is_lost(four, way, node, monkeypatch):
    monkeypatch.setattr(checked_file, "_AHEAD_BYTES", 0)
    rows = np.arange(1_500_000)
    put_array(four.cluster, "rows", rows, r=2, compress="none")
    batches = four.cluster.read("rows", batch_size=1000)
    first = next(batches)
    four.kill(node)
    assert np.array_equal(np.concatenate([first, *batches]), rows)


def test_a_reader_keeps_its_version_and_lets_go_of_everything(three):
    put(three, "a", OLD)
    list(three.cluster.read("a"))
    process, old = psutil.Process(), three.replicas(1)
    gc.collect()
    before = process.num_fds(), threading.active_count()
    finished, dropped = three.cluster.read("a", batch_size=7), three.cluster.read("a")
    with three.cluster.read("a") as closed:
        next(closed), next(dropped)
        with pytest.raises(TypeError, match="another process"):
            pickle.dumps(closed)
        put(three, "a", NEW)
    assert b"".join(map(bytes, finished)) == OLD and not list(closed)
    del dropped
    eventually(lambda: not any(path.exists() for path in old))
    eventually(lambda: process.num_fds() <= before[0] and threading.active_count() <= before[1])
    assert b"".join(map(bytes, three.cluster.read("a"))) == NEW


@pytest.mark.parametrize("change", ["put", "append", exhaustive("remove")])
def test_a_reader_goes_on_when_its_dataset_is_replaced_and_the_master_restarts(
    three, change, monkeypatch
):
    monkeypatch.setattr(checked_file, "is_local", lambda _: False)
    put_array(three.cluster, "images", IMAGES, scheme="lmya", r=2, compress="none")
    batches = three.cluster.read("images", batch_size=100)
    first = next(batches)
    if change == "remove":
        three.cluster.remove("images")
    else:
        put_array(three.cluster, "images", IMAGES[:5], append=change == "append")
    three.kill(0)
    three.start_all()
    second = next(batches)
    three.kill(1)  # The reader must then ask the new master where its version is.
    assert np.array_equal(np.concatenate([first, second, *batches]), IMAGES)


@pytest.mark.parametrize("use", [next, pa.table])
def test_a_reader_that_is_used_in_a_fork_says_so(two, table, use):
    two.put(table, "forked")
    with two.read("forked", batch_size=10) as batches:
        next(batches)
        if not (child := os.fork()):
            try:
                signal.alarm(30)
                use(batches)
            except Exception as error:
                os._exit(7 * ("belongs to the process that made it" in str(error)))
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
        assert sum(map(len, batches)) == len(table) - 10


def test_one_part_is_found_without_the_others(two):
    """So it costs the same however many there are."""
    Path("in.csv").write_text("k\n" + "".join(f"{n}\n" for n in range(2000)))

    async def bytes_to_find(session):
        await datasets.look_up(session, "parted", 3)
        return (await session.link(0)).stream.received_bytes

    sizes = []
    for parts in (4, 400):
        two.partition("in.csv", "cdc:parted", by="k", parts=parts, copies=1)
        sizes.append(in_session(two._identity(), bytes_to_find))
    assert sizes[1] < sizes[0] + 100
