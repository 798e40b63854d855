"""`cdcnet.Records` and its views, of arrays, files and datasets."""

import gc
import gzip
import io
import multiprocessing
import os
import pickle
import resource
import signal
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cdcnet
from cdcnet.client.records import stored

from harness import eventually

pytestmark = pytest.mark.usefixtures("own_cache")

FORK = multiprocessing.get_context("fork")
COUNT = 3001
SOME = [*np.random.default_rng(0).integers(0, COUNT, 500).tolist(), 0, COUNT - 1]
LINES = [f"{n} {'x' * (n % 700)}".encode() for n in range(COUNT)]
ROWS = [f'{n},"a\r\n{"b" * (n % 9)}"'.encode() for n in range(COUNT)]
NUMBERS = np.arange(COUNT * 6, dtype=">i4").reshape(-1, 2, 3)
NOISE = np.random.default_rng(0).integers(0, 256, (COUNT, 700), np.uint8)
FIELDS = np.zeros(COUNT, np.dtype([("label", "i2"), ("pixels", "u1", (2, 3))], align=True))
FIELDS["label"], FIELDS["pixels"] = range(COUNT), NUMBERS
TABLE = pa.table(
    {
        "n": range(COUNT),
        "image": [{"bytes": line, "path": None if n % 3 else "p"} for n, line in enumerate(LINES)],
        "kind": pa.array(["b", "a", None][n % 3] for n in range(COUNT)).dictionary_encode(),
        "ids": pa.array([[n, n] for n in range(COUNT)], pa.list_(pa.int32(), 2)),
        "views": pa.array([[n] * (n % 3) or None for n in range(COUNT)], pa.list_view(pa.int16())),
        "tags": pa.array(
            [[("k", str(n))] for n in range(COUNT)], pa.map_(pa.string(), pa.string())
        ),
        "at": pa.array(range(COUNT), pa.timestamp("s", "Europe/Paris")),
        "price": [Decimal(n) / 4 for n in range(COUNT)],
        "id": pa.array([n.to_bytes(16) for n in range(COUNT)], pa.uuid()),
        "text": pa.array(map(str, range(COUNT)), pa.string_view()),
        "nothing": pa.nulls(COUNT),
    }
)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


FILES = {
    "a.txt": (b"\n".join(LINES), LINES),
    "a.txt.gz": (gzip.compress(b"\n".join(LINES) + b"\n"), LINES),
    "a.jsonl": (
        b"\xef\xbb\xbf" + b"".join(b'{"n": %d}\n' % n for n in range(COUNT)),
        [b'{"n": %d}' % n for n in range(COUNT)],
    ),
    "a.csv": (b"\r\n".join([b"k,v", *ROWS]), ROWS),
    "wide.csv": (b"\n".join([b"k,v", *ROWS, b""]).decode().encode("utf-16"), ROWS),
    "a.npy": (npy(NUMBERS), NUMBERS),
    "noise.npy": (npy(NOISE), NOISE),
    "short.npy": (npy(NOISE[:, :7]), NOISE[:, :7]),
    "by-column.npy": (npy(np.asfortranarray(NUMBERS)), NUMBERS),
    "fields.npy.gz": (gzip.compress(npy(FIELDS)), FIELDS),
    "a.kv16": (NOISE[:, :20].tobytes(), NOISE[:, :20]),
}


def entries(own_cache):
    return sorted(path for path in own_cache.iterdir() if not path.suffix)


@pytest.fixture(params=["file", "near", "far"])
def records_of(request, two, monkeypatch):
    """It reads a file where it is, or as a dataset from this host's disk or from another's."""
    if request.param == "far":
        monkeypatch.setattr(stored, "is_local", lambda _: False)
    elif request.param == "near":
        monkeypatch.delattr(stored.InDataset, "_fetch")

    def records_of(path, **arguments):
        if request.param == "file":
            return cdcnet.Records(path, **arguments)
        two.put(path, "set", r=1)
        return cdcnet.Records("cdc:set", peers=two, **arguments)

    return records_of


def test_every_format_is_read_by_number(records_of, two):
    for name, (data, expected) in FILES.items():
        Path(name).write_bytes(data)
        records = records_of(name)
        taken = records.take(SOME)
        assert len(records) == COUNT and not len(records.take([]))
        if isinstance(expected, list):
            assert taken == [expected[n] for n in SOME] and records[-1] == expected[-1]
        else:
            assert taken.dtype == expected.dtype and taken.flags.writeable
            assert np.array_equal(taken, expected[SOME]) and np.array_equal(
                records[5:9], expected[5:9]
            )


def test_parquet_keeps_its_types(records_of, two):
    pq.write_table(TABLE, "a.parquet", row_group_size=700)
    expected, records = pq.read_table("a.parquet"), records_of("a.parquet")
    rows, taken = expected.to_pylist(), records.take(SOME)
    taken.validate(full=True)
    assert taken.schema == expected.schema and taken.to_pylist() == [rows[n] for n in SOME]
    assert records[7] == rows[7] and records.take([]).schema == expected.schema
    narrow = records_of("a.parquet", columns=["kind", "n"])
    assert list(narrow[4].items()) == [("kind", "a"), ("n", 4)]
    with pytest.raises(cdcnet.InputError, match="no column 'absent'"):
        records_of("a.parquet", columns=["absent"])


def test_ordered_categories_have_the_same_codes_in_every_batch():
    sizes = pa.DictionaryArray.from_arrays([2, 0, 1, 2], ["s", "m", "l"], ordered=True)
    pq.write_table(pa.table({"size": sizes}), "a.parquet")
    taken = cdcnet.Records("a.parquet").take([3, 2])["size"]
    assert taken.indices.to_pylist() == [2, 1] and taken.dictionary.to_pylist() == ["s", "m", "l"]


def test_a_lake_has_the_columns_of_its_folders():
    pq.write_to_dataset(
        pa.table({"n": range(9), "day": [n // 3 for n in range(9)]}), "lake", ["day"]
    )
    assert list(cdcnet.Records("lake")) == [{"n": n, "day": n // 3} for n in range(9)]


def test_an_empty_shard_has_no_records(records_of):
    Path("shards").mkdir()
    for name, data in (("a.txt", b"a\nb\n"), ("b.txt", b""), ("c.txt", b"c")):
        Path("shards", name).write_bytes(data)
    assert list(records_of("shards")) == [b"a", b"b", b"c"]
    assert list(records_of("shards/b.txt")) == []


def test_an_array_is_read_where_it_is():
    record = cdcnet.Records(FIELDS)[5]
    assert (
        type(record["label"]) is int and record["pixels"].tolist() == FIELDS["pixels"][5].tolist()
    )
    assert cdcnet.Records(FIELDS, columns=["label"]).take([2, 1]).tolist() == [(2,), (1,)]
    assert np.array_equal(cdcnet.Records(NUMBERS[::-2, 1]).take([0, 9]), NUMBERS[::-2, 1][[0, 9]])
    NOISE.tofile("raw")
    mapped = np.memmap("raw", np.uint8, "r", 700)[700:].reshape(-1, 700)[:, 3:]
    pickled = pickle.dumps(cdcnet.Records(mapped))
    assert len(pickled) < 1000 and np.array_equal(pickle.loads(pickled)[:], NOISE[2:, 3:])


def test_it_goes_to_forks_and_other_programs(records_of, two):
    Path("a.txt").write_bytes(FILES["a.txt"][0])
    records = records_of("a.txt").select(SOME)
    Path("pickled").write_bytes(pickle.dumps(records))
    child = FORK.Process(target=lambda: Path("forked").write_bytes(records[3]))
    child.start()
    child.join(60)
    code = "import pickle, sys; sys.stdout.buffer.write(pickle.load(sys.stdin.buffer)[3])"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps(records), cwd="/"
    )
    assert Path("forked").read_bytes() == printed == records[3] == LINES[SOME[3]]


def test_views_select_split_and_mix():
    records = cdcnet.Records(np.arange(1000))
    assert records.select([5, -1, 5]).select(slice(None, None, -1))[:].tolist() == [5, 999, 5]
    assert records.select(np.arange(1000) % 400 == 0)[:].tolist() == [0, 400, 800]
    train, held_out = (view[:].tolist() for view in records.split([0.99, 0.01], seed=3))
    assert sorted(train + held_out) == list(range(1000))
    # Users' held-out sets must stay the same in every release.
    assert held_out == [282, 246, 804, 626, 742, 171, 708, 976, 955, 821]
    assert records.split([990, 10], seed=3)[1][:].tolist() == held_out
    assert records.split([0.99, 0.01], seed=4)[1][:].tolist() != held_out

    mixed = cdcnet.mix([(records, 5), (cdcnet.Records(np.arange(-100, 0)), 1.25)])
    values = pickle.loads(pickle.dumps(mixed))[:]
    assert sorted(values[values >= 0]) == list(range(1000)) and (values < 0).sum() == 250
    assert set(np.bincount(-1 - values[values < 0])) == {2, 3}
    assert 0.1 < (values[:200] < 0).mean() < 0.3


def test_views_of_a_huge_set_take_no_memory():
    huge = cdcnet.Records(np.broadcast_to(np.uint8(7), 10**12))
    view = cdcnet.mix([(huge.split([0.5, 0.5])[1], 1), (huge.select(range(0, 10**12, 4)), 1)])
    assert len(view) == 10**12 and view[10**11] == 7


def test_bad_input_is_refused(two):
    records = cdcnet.Records(np.arange(10))
    Path("bad.jsonl").write_text('{"a": 1}\nnot json\n')
    Path("blank.csv").write_text("a,b\n1,2\n\n3,4\n")
    Path("unknown").write_text("a\n")
    two.put("unknown", "bytes")
    os.mkfifo("pipe.txt")
    for make, words in [
        (lambda: cdcnet.Records("absent.txt"), "absent.txt"),
        (lambda: cdcnet.Records("unknown"), "--format"),
        (lambda: cdcnet.Records("bad.jsonl"), "line 2"),
        (lambda: cdcnet.Records("blank.csv"), "--blank-rows"),
        (lambda: cdcnet.Records("pipe.txt"), "only once"),
        (lambda: cdcnet.Records("cdc:absent", peers=two), "absent"),
        (lambda: cdcnet.Records("cdc:bytes", peers=two), "no format"),
        (lambda: cdcnet.Records(["cdc:bytes", "unknown"], peers=two), "either"),
        (lambda: cdcnet.Records(np.array([None])), "objects"),
        (lambda: cdcnet.Records(np.array(3)), "shape"),
        (lambda: cdcnet.Records(np.arange(3), format="csv"), "has its format"),
        (lambda: cdcnet.Records(TABLE), "save it as Parquet"),
        (lambda: two.epoch("blank.csv", seed=0, rank=0, world_size=1, batch_size=1), "Records"),
        (lambda: records.take([0.5]), "whole numbers"),
        (lambda: records.take([[1], [2, 3]]), "whole numbers"),
        (lambda: records.split([0.5, 0.4]), "add up to 0.9"),
        (lambda: records.split([1.5, -0.5]), "0 or more"),
        (lambda: cdcnet.mix([records]), "pairs"),
        (lambda: cdcnet.mix([(records, 0)]), "above 0"),
        (lambda: cdcnet.mix([(records, 1), (cdcnet.Records(NOISE), 1)]), "different kinds"),
    ]:
        with pytest.raises(cdcnet.InputError, match=words):
            make()
    for wrong in (10, -11, [3, 10], np.array([2**63], np.uint64)):
        with pytest.raises(IndexError, match="among 10"):
            records[wrong]


@pytest.mark.parametrize("name", ["a.txt", "a.npy"])
def test_a_file_that_changes_is_noticed(name, own_cache):
    Path(name).write_bytes(data := FILES[name][0])
    os.utime(name, (0, 0))
    records = cdcnet.Records(name)
    pickled = pickle.dumps(records)
    Path(name).write_bytes(data[:-1] + b"?")
    for use in (lambda: records[-1], lambda: pickle.loads(pickled)):
        with pytest.raises(cdcnet.InputError, match=f"{name} has changed"):
            use()
    assert bytes(cdcnet.Records(name)[-1]).endswith(b"?") and len(entries(own_cache)) == 1


@pytest.mark.parametrize("name", ["a.txt", "noise.npy"])
def test_a_file_that_is_cut_short_under_its_map_kills_no_one(name):
    Path(name).write_bytes(FILES[name][0])
    records = cdcnet.Records(name)
    assert name not in Path("/proc/self/maps").read_text()
    for _ in range(2):
        assert list(map(bytes, records[:])) == list(map(bytes, FILES[name][1]))
    assert name in Path("/proc/self/maps").read_text()
    os.truncate(name, 200)
    for _ in range(2):
        with pytest.raises(cdcnet.InputError, match=f"{name} has changed"):
            records[SOME]
    del records
    gc.collect()
    assert name not in Path("/proc/self/maps").read_text()


def test_another_bus_error_still_reaches_its_handler():
    np.save("a.npy", NOISE)
    program = """if True:
        import faulthandler, os, cdcnet, numpy
        records, own = cdcnet.Records("a.npy"), numpy.load("a.npy", "r")
        records[:], records[:], faulthandler.enable(), records[:]
        os.truncate("a.npy", 0)
        own.sum()"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert done.returncode == -signal.SIGBUS and b"Bus error" in done.stderr


def test_a_file_is_prepared_once_by_many_processes(own_cache, monkeypatch):
    from cdcnet.io import indexed

    def logged(*arguments, prepare=indexed.prepare):
        with open("log", "a") as log:
            log.write("prepared\n")
        return prepare(*arguments)

    def read():
        start.wait(60)
        assert cdcnet.Records("a.txt.gz")[:] == LINES

    monkeypatch.setattr(indexed, "prepare", logged)
    Path("a.txt.gz").write_bytes(FILES["a.txt.gz"][0])
    start, readers = FORK.Barrier(4), [FORK.Process(target=read) for _ in range(4)]
    for step in (FORK.Process.start, FORK.Process.join):
        list(map(step, readers))
    assert [one.exitcode for one in readers] == [0] * 4 and Path("log").read_text() == "prepared\n"

    os.truncate(*entries(own_cache), 5000)  # A power cut may leave it so.
    assert cdcnet.Records("a.txt.gz")[:] == LINES


def test_the_cache_keeps_its_bound_and_what_is_in_use(own_cache, monkeypatch):
    monkeypatch.setenv("CDCNET_CACHE_SIZE", "2.5MB")
    for name in "abc":
        Path(f"{name}.txt.gz").write_bytes(FILES["a.txt.gz"][0])
    first, second = cdcnet.Records("a.txt.gz"), cdcnet.Records("b.txt.gz")
    with pytest.raises(cdcnet.InputError, match="CDCNET_CACHE_SIZE"):
        cdcnet.Records("c.txt.gz")
    del second
    assert cdcnet.Records("c.txt.gz")[:] == first[:] == LINES and len(entries(own_cache)) == 2
    assert sum(path.stat().st_size for path in own_cache.iterdir()) <= 2_500_000
    own_cache.chmod(0o755)
    with pytest.raises(cdcnet.InputError, match="others could read"):
        cdcnet.Records("a.txt.gz")


def test_more_files_than_may_be_open(two):
    Path("many").mkdir()
    for n in range(400):
        Path(f"many/{n:03}.txt").write_text(f"{n}\n")
    two.shuffle("many", "cdc:parts", parts=300, seed=1)

    def read():
        most = psutil.Process().num_fds() + 200
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        for source in ("many", "cdc:parts"):
            assert sorted(map(int, cdcnet.Records(source, peers=two))) == list(range(400))

    (child := FORK.Process(target=read)).start()
    child.join(60)
    assert child.exitcode == 0


def damage(paths):
    for path in paths:
        with path.open("r+b") as file:
            file.seek(100)
            file.write(b"damage")


@pytest.mark.parametrize("is_near", [True, False])
def test_no_damaged_byte_is_given_out(three, is_near, monkeypatch, caplog):
    monkeypatch.setattr(stored, "is_local", lambda _: is_near)
    three.cluster.put(NOISE, "noise", r=2)
    records = cdcnet.Records("cdc:noise", peers=three.peers)
    damage(path for node in (1, 2, 3) for path in entries(three.data(node) / "cache"))
    assert np.array_equal(records[:], NOISE) and not caplog.text
    damage(three.replicas(1))
    assert np.array_equal(records[:], NOISE) and "worker 1" in caplog.text
    damage(three.replicas(2))
    with pytest.raises(cdcnet.JobError, match=r"corrupt.*cdcctl repair noise"):
        records[:]


def test_it_keeps_its_version_and_then_lets_go_of_everything(three):
    def prepared():
        return [path for node in (1, 2, 3) for path in three.data(node).glob("cache/*-*")]

    Path("a.txt").write_bytes(FILES["a.txt"][0])
    three.cluster.put("a.txt", "text", r=2)
    gc.collect()
    before = psutil.Process().num_fds()
    records = cdcnet.Records("cdc:text", peers=three.peers)
    three.cluster.remove("text")
    assert pickle.loads(pickle.dumps(records))[:] == records[:] == LINES and prepared()
    del records
    eventually(lambda: not prepared() and psutil.Process().num_fds() <= before)
