"""stores/ holds the data folders that each release wrote. They must open for ever, unedited."""

import io
import json
import shutil
import time
from pathlib import Path

import msgpack
import numpy as np
import pandas as pd
import pytest
import xxhash

import cdcnet
from cdcnet.io.sinks import unpack_sink
from cdcnet.io.sources import unpack_source
from cdcnet.proto.stored.job_records import decode_record

import oracle
from harness import ROOT, Daemons, cdcctl, eventually, get, require_modules, run_command, sort_bytes

TABLE = "name;price\r\ncaf\xe9;2,5\r\ntea;1,5\r\ngin;30"


NAMES = {"7aace6c": ["array", "by-name", "events", "frame", "table"]}


@pytest.mark.parametrize("store", ["1", "2", "7aace6c"])
def test_an_earlier_store_opens_whole(store, tmp_path):
    shutil.copytree(ROOT / "tests/stores" / store, tmp_path, dirs_exist_ok=True)
    with Daemons(tmp_path, 3) as daemons:
        cluster = daemons.start_all().cluster
        assert_migrated(daemons, NAMES.get(store, ["by-name", "table"]))
        assert cdcctl("get", "table").stdout.decode("utf-16") == TABLE
        for name in ("table", "by-name"):
            output, report = sort_bytes(cluster, f"cdc:{name}", by="price:number")
            assert output.decode("utf-16").split() == [
                "name;price",
                "tea;1,5",
                "caf\xe9;2,5",
                "gin;30",
            ]
            assert report.notes == [] and cluster.repair(name).restored == 0


def test_every_format_of_store_version_2_keeps_its_meaning(tmp_path):
    shutil.copytree(ROOT / "tests/stores/7aace6c", tmp_path, dirs_exist_ok=True)
    with Daemons(tmp_path, 3) as daemons:
        cluster = daemons.start_all().cluster
        assert get(cluster, "events") == b'{"k": 2}\n{"k": 10}\n{"k": 1}\n'
        assert np.load(io.BytesIO(get(cluster, "array"))).tolist() == [3, -1, 2]
        frame = pd.read_parquet(io.BytesIO(get(cluster, "frame")))
        assert frame["v"].to_dict() == {101: 30, 102: 10, 103: 20}
        for by in ("v", "size"):
            result = pd.read_parquet(io.BytesIO(sort_bytes(cluster, "cdc:frame", by=by)[0]))
            pd.testing.assert_frame_equal(result, frame.sort_values(by))
        # Worker 3 was down when this one was removed.
        assert [(one.name, one.reason) for one in cluster.trash()] == [("removed", "late")]


LOG = [f"{n * 7919 % 3000:04} the same words again\n" for n in range(3000)]


def rewrite_job(path, change):
    version, _, body = msgpack.unpackb(path.read_bytes())
    change(record := msgpack.unpackb(body))
    body = msgpack.packb(record)
    path.write_bytes(msgpack.packb([version, xxhash.xxh3_64_intdigest(body), body]))


@pytest.fixture(scope="module")
def version_3(tmp_path_factory):
    """It starts as if its jobs had just come, and as if its share had been this test's."""
    folder = tmp_path_factory.mktemp("version-3")
    shutil.copytree(ROOT / "tests/stores/43ffa89", folder, dirs_exist_ok=True)

    def move(record):
        record["submitted_at"] = time.time()
        if record.get("target", "").startswith("/"):
            record["target"] = record["target"].replace("/mnt/data", str(daemons.shared))
            sink = record["order"]["request"]["job"]["sink"]
            fields = msgpack.unpackb(sink[1])
            for name in ("path", "name", "staging"):
                fields[name] = fields[name].replace("/mnt/data", str(daemons.shared))
            sink[1] = msgpack.packb(fields)

    with Daemons(folder, 3) as daemons:
        (daemons.shared / "replaced.txt").write_text("earlier\n")
        for path in folder.glob("data-0/jobs/*"):
            rewrite_job(path, move)
        for entry in folder.glob("data-*/trash/*"):
            entry.rename(entry.with_suffix(f".{time.time():.0f}"))
        time.sleep(0.05)  # A file's time is that of the last tick.
        (daemons.shared / "newer.txt").write_text("newer\n")
        for node in range(4):
            daemons.start(node)
        eventually(lambda: daemons.log(0).count("connected to worker") == 3)
        yield daemons


def test_the_open_jobs_of_store_version_3_end_and_replace_nothing_newer(version_3):
    cluster, shared = version_3.cluster, version_3.shared
    eventually(lambda: not {job.state for job in cluster.jobs()} & {"queued", "running"})
    *done, failed = sorted((job for job in cluster.jobs() if job.detached), key=lambda j: j.state)
    assert [job.state for job in done] == ["done"] * 4
    assert "newer.txt changed" in failed.error and (shared / "newer.txt").read_text() == "newer\n"
    parts = "".join(map(Path.read_text, sorted(shared.glob("parts/part-*"))))
    assert parts == (shared / "replaced.txt").read_text() == "".join(sorted(LOG))
    assert (get(cluster, "sorted-log").decode(), get(cluster, "uploaded")) == (parts, b"a\nb\nc\n")
    assert cluster.wait(cluster.jobs()[0].job).name == "table"


def test_the_datasets_and_the_trash_of_store_version_3_open_whole(version_3):
    cluster = version_3.cluster
    eventually(lambda: not {job.state for job in cluster.jobs()} & {"queued", "running"})
    assert_migrated(
        version_3, ["by-name", "log", "orders", "rows", "sorted-log", "table", "uploaded"]
    )
    assert get(cluster, "log").decode() == "".join(LOG) and any(version_3.folder.rglob("*.zst"))
    Path("orders.csv").write_text(
        "customer,amount\n" + "".join(f"{n % 7},{n}\n" for n in range(40))
    )
    cdcnet.partition("orders.csv", "today/", by="customer:number", parts=4)
    cluster.get("orders", "stored/")
    today, stored = (sorted(Path(name).glob("part-*")) for name in ("today", "stored"))
    assert list(map(Path.read_text, stored)) == list(map(Path.read_text, today))
    cluster.restore("log")
    assert get(cluster, "log") == b"the version before\n"


@pytest.mark.filterwarnings("ignore:.*set_vital")
@pytest.mark.parametrize("checkpoint", ["dataset.json", "loader.pt"])
def test_training_goes_on_from_a_checkpoint_of_43ffa89(version_3, checkpoint):
    require_modules("torch", "torchdata")
    import torch
    from torchdata.stateful_dataloader import StatefulDataLoader

    from cdcnet.torch import ShuffledDataset

    batches = dataset = ShuffledDataset("cdc:rows", batch_size=8, seed=5, peers=version_3.peers)
    if checkpoint == "loader.pt":
        batches = StatefulDataLoader(dataset, batch_size=None, num_workers=2)
        batches.load_state_dict(torch.load(version_3.folder / checkpoint))
    else:
        dataset.load_state_dict(json.loads((version_3.folder / checkpoint).read_text()))
    rest = [number for batch in batches for number in batch[:, 0].tolist()]
    dataset.close()
    assert rest == oracle.permutation(5 + 1, 100)[3 * 8 :].tolist()


def test_a_job_of_store_version_3_that_was_uploading_aborts_that_and_starts_again():
    """The record is as 43ffa89 wrote one, just before it completed the uploads."""
    upload = ["s3://b/out/part-00000", "mark", "id", ["etag"]]
    records = sorted(ROOT.glob("tests/stores/43ffa89/data-0/jobs/*"))
    path = Path(shutil.copy(next(one for one in records if b"newer.txt" in one.read_bytes()), "."))

    def to_s3(record):
        sink = ["objects", msgpack.packb({"destination": {"url": "s3://b/out/"}})]
        record["order"]["request"]["job"]["sink"], record["uploads"] = sink, [upload]
        record["commit"] = {"result": {}, "install": {"type": "complete_uploads"}}

    rewrite_job(path, to_s3)
    record = decode_record(path.read_bytes())
    sink = unpack_sink(record.order.request.job.sink)
    assert (sink.url, sink.site, record.commit) == ("s3://b/out/", "workers", None)
    assert msgpack.unpackb(record.token)[0] == [upload]


OLD_OPTIONS = {"format": "csv", "by": [], "wants_order": False, "hashed_parts": None}
OLD_FILES = {"node": 2, "files": [["/mnt/data/a.csv", 10, 1799, 27, []]], "lengths": [6]}
OLD_SPLITS = {"key": "1aee126e3e2f", "splits": [[["s3://b/a.csv", 10, "etag"], 4, 10, 3, []]]}
OLD_OBJECTS = {"node": 2, "group": OLD_SPLITS | {"options": OLD_OPTIONS}, "lengths": [6]}


@pytest.mark.parametrize(
    ("kind", "fields", "split"),
    [
        (
            "worker-files",
            {"owners": [OLD_FILES], "options": OLD_OPTIONS},
            ("/mnt/data/a.csv", "10:1799:27", 10, 0, 10, (2,)),
        ),
        (
            "objects",
            {"groups": [OLD_OBJECTS], "prefixes": ["s3://b/"]},
            ("s3://b/a.csv", "etag", 10, 4, 10, ()),
        ),
    ],
)
def test_a_job_of_store_version_3_keeps_its_splits_and_its_parts(kind, fields, split):
    records = sorted(ROOT.glob("tests/stores/43ffa89/data-0/jobs/*"))
    path = Path(shutil.copy(next(one for one in records if b"newer.txt" in one.read_bytes()), "."))
    source = [kind, msgpack.packb(fields | {"size": 6})]
    operation = ["partition", msgpack.packb({"parts": 5})]
    rewrite_job(
        path, lambda old: old["order"]["request"]["job"].update(source=source, operation=operation)
    )
    job = decode_record(path.read_bytes()).order.request.job
    source = unpack_source(job.source)
    assert [one[:6] for one in source.splits] == [split] and source.options.format == "csv"
    assert [home[:2] for home in source.homes] == [(6, (2,))]
    assert (job.partitioner.rule, job.partitioner.parts) == ("hash", 5)


@pytest.fixture
def version_1(tmp_path):
    shutil.copytree(ROOT / "tests/stores/1", tmp_path, dirs_exist_ok=True)
    with Daemons(tmp_path, 3) as daemons:
        yield daemons


def assert_migrated(daemons, names):
    assert [(d.name, d.copies) for d in daemons.cluster.datasets()] == [(n, 2) for n in names]
    assert get(daemons.cluster, "table").decode("utf-16") == TABLE
    for node in range(4):
        assert (daemons.data(node) / "store-version").read_text() == "4\n"
        manifests = daemons.data(node).glob("manifests/*.json")
        assert {json.loads(path.read_text())["version"] for path in manifests} == {4}


def test_a_worker_that_is_upgraded_late_joins_and_catches_up(version_1):
    for node in range(3):
        version_1.start(node)
    eventually(lambda: "connected to worker 2" in version_1.log(0))
    assert get(version_1.cluster, "table").decode("utf-16") == TABLE
    version_1.cluster.remove("by-name")
    version_1.cluster.sort("cdc:table", "cdc:later", by="name")
    assert_migrated(version_1.start_all(), ["later", "table"])
    assert len(list(version_1.data(3).glob("datasets/*"))) == 1, "what was removed meanwhile goes"


def test_lines_may_be_reordered_with_the_upgrade(version_1):
    assert_migrated(version_1.relist((0, 3, 1, 2)), ["by-name", "table"])
    assert version_1.cluster.repair("table").restored == 0


def test_a_version_1_folder_is_a_stranger_to_a_new_cluster_and_stays_as_it_is(three):
    shutil.copytree(ROOT / "tests/stores/1/data-1", "old")
    three.kill(1)
    assert b"another cluster" in run_command(three.command(1, "--data-dir", "old")).stderr
    assert Path("old/store-version").read_text() == "1\n"
