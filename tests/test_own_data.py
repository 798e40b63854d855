"""`put` of a folder of files, of WebDataset's shards, and of an iterator of batches."""

import io
import os
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cdcnet

from harness import cdcctl, require_modules

pytestmark = pytest.mark.usefixtures("own_cache")


def write(files):
    for path, data in files.items():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(data)


def rows_of(cluster, name):
    return pa.table(cluster.read(name)).to_pylist()


def tar(path, members, mode="w"):
    with tarfile.open(path, mode) as shard:
        for name, data in members:
            member = tarfile.TarInfo(name)
            member.size = len(data)
            shard.addfile(member, io.BytesIO(data))


def test_a_folder_has_a_record_for_each_file(four):
    files = {"cat/_DSC1.jpg": b"\xff\xd8", "cat/é 2.jpg": b"", "train/a/test.png": b"\n" * 70_000}
    litter = {".DS_Store": b"x", "cat/._1.jpg": b"x", "cat/Thumbs.db": b"x"}
    write({f"set/{path}": data for path, data in (files | litter).items()})
    os.symlink("cat", "set/kitten")
    files |= {path.replace("cat", "kitten"): data for path, data in files.items()}
    rows = [
        {"path": path, "bytes": files[path], "label": os.path.dirname(path)}
        for path in sorted(files)
    ]
    assert "--format files" in cdcctl("put", "set", "set", "--peers", four.peers, code=2).err
    cdcctl("put", "set/", "set", "--format", "files", "--peers", four.peers)
    assert rows_of(four.cluster, "set") == list(cdcnet.Records("set", format="files")) == rows
    four.cluster.put(["set/cat", "set/train"], "set", format="files", append=True)
    assert rows_of(four.cluster, "set") == [*rows, *rows[:2], rows[-1]]


def test_a_folder_may_have_more_files_than_any_other_input(two, monkeypatch):
    monkeypatch.setattr("cdcnet.io.sources.folders.MAX_INPUT_FILES", 10)
    monkeypatch.setattr("cdcnet.io.sources.members._BATCH_BYTES", 1000)
    write({f"set/{n % 3}/{n}": b"%d" % n for n in range(50)})
    two.put("set", "set", format="files")
    assert sorted(int(row["bytes"]) for row in rows_of(two, "set")) == list(range(50))


def test_shards_are_read_as_webdataset_reads_them(two):
    require_modules("webdataset")
    import webdataset

    Path("shards").mkdir()
    tar(
        "shards/0.tar",
        [("a/1.JPG", b"j"), ("a/1.cls", b"7"), ("README", b"?"), ("a/2.seg.png", b"")],
    )
    tar("shards/1.tar.gz", [("b.c/1.jpg", b"k" * 999), ("b.c/1.json", b"{}")], "w:gz")
    Path("shards/sizes.json").write_text("{}")
    two.put("shards", "set", format="webdataset")
    theirs = webdataset.WebDataset(["shards/0.tar", "shards/1.tar.gz"], shardshuffle=False)
    expected = [{k: v for k, v in one.items() if k == "__key__" or k[:2] != "__"} for one in theirs]
    for rows in (rows_of(two, "set"), cdcnet.Records("shards", format="webdataset")):
        assert [{k: v for k, v in row.items() if v is not None} for row in rows] == expected != []


def test_bad_files_are_refused_and_store_nothing(two):
    write(
        {
            "splits/train/cat/1": b"",
            "splits/val/cat/1": b"",
            "large/1": bytes(17 << 20),
            "text.tar": b"a",
        }
    )
    for folder in ("empty", "pipes", "loop"):
        Path(folder).mkdir()
    os.mkfifo("pipes/1")
    os.symlink(".", "loop/again")
    tar("twice.tar", [("1.jpg", b""), ("1.jpg", b"")])
    tar("whole.tar", [("1.jpg", b"a"), ("2.jpg", b"b")])
    whole = Path("whole.tar").read_bytes()
    write(
        {
            "cut.tar": whole[:1024],
            "damaged.tar": whole[:1024] + b"?" + whole[1025:],
            "joined.tar": whole * 2,
        }
    )
    for name, words in {
        "splits": "several splits",
        "large": "large/1 is over the limit",
        "empty": "holds no",
        "pipes": "no regular file",
        "loop": "symbolic links",
        "absent": "No such file",
        "s3://bucket/key": "on this host",
        "twice.tar": "twice",
        "text.tar": "no tar file",
        "cut.tar": "truncated",
        "damaged.tar": "damaged",
        "joined.tar": "after its end",
    }.items():
        with pytest.raises(cdcnet.InputError, match=words):
            two.put(name, "refused", format="webdataset" if ".tar" in name else "files")
    assert "refused" not in [one.name for one in two.datasets()]


def test_an_iterator_of_arrays(two, monkeypatch):
    def refilled():
        batch = np.empty((7, 2), ">u2")
        for start in range(0, 70, 7):
            batch[:] = np.arange(start, start + 7)[:, None]
            yield batch

    monkeypatch.setattr("cdcnet.io.sources.batches._FILE_BYTES", 60)
    two.put(refilled(), "set")
    two.put(two.read("set", batch_size=9), "copy")
    (whole,) = two.read("copy", batch_size=99)
    assert whole.dtype == ">u2" and whole.tolist() == [[n, n] for n in range(70)]
    two.put(({"image": np.full((2, 3, 3), n), "label": [n, n]} for n in range(3)), "set")
    assert cdcnet.Records("cdc:set", peers=two)[5]["image"].tolist() == [[2] * 3] * 3


@pytest.mark.parametrize(
    "kind", [dict, pa.record_batch, pd.DataFrame, lambda columns: pa.table(columns).to_pylist()]
)
def test_an_iterator_of_tables(two, kind):
    columns = [{"n": [1, 2], "text": ["a", "b\n"]}, {"text": [None], "n": [3]}]
    two.put(map(kind, columns), "set")
    assert rows_of(two, "set") == [
        {"n": 1, "text": "a"},
        {"n": 2, "text": "b\n"},
        {"n": 3, "text": None},
    ]


def test_an_iterator_of_lines(two):
    two.put(iter([['{"a": "é"}', b'{"a": 2}\n'], [], [b'{"a": 3}']]), "set", format="jsonl")
    assert next(two.read("set", batch_size=9)) == ['{"a": "é"}'.encode(), b'{"a": 2}', b'{"a": 3}']


def test_bad_batches_are_refused_and_store_nothing(two):
    def failing(first):
        yield first
        raise KeyError("the user's own")

    for batches, words in [
        ([np.zeros((1, 2)), np.zeros((1, 3))], r"batch 2 .*\(3,\)"),
        ([np.zeros(1), np.zeros(1, "f4")], "batch 2 .*float32"),
        ([np.array([None])], "no array of numbers"),
        ([{"a": np.zeros((2, 2)), "b": [1]}], "differ in length"),
        ([{"a": [1]}, {"a": [1.5]}], "batch 2"),
        ([{"a": [1]}, {"a": [1], "b": [2]}], "batch 2 .*columns"),
        ([["a\nb"]], "line break"),
        ([[1, 2]], "must be of lines"),
        ([], "empty"),
    ]:
        with pytest.raises(cdcnet.InputError, match=words):
            two.put(iter(batches), "refused")
    for first in (np.zeros(1), {"a": [1]}, ["a"]):
        with pytest.raises(KeyError, match="own"):
            two.put(failing(first), "refused")
    assert "refused" not in [one.name for one in two.datasets()]
