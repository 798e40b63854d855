"""stores/ holds the data folders that each release wrote. They must open for ever, unedited."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from harness import ROOT, Daemons, cdcctl, eventually, get, run_command, sort_bytes

TABLE = "name;price\r\ncaf\xe9;2,5\r\ntea;1,5\r\ngin;30"


NAMES = {"7aace6c": ["array", "by-name", "events", "frame", "table"]}


@pytest.mark.parametrize("store", sorted(ROOT.glob("tests/stores/*")), ids=lambda path: path.name)
def test_an_earlier_store_opens_whole(store, tmp_path):
    shutil.copytree(store, tmp_path, dirs_exist_ok=True)
    with Daemons(tmp_path, 3) as daemons:
        cluster = daemons.start_all().cluster
        assert_migrated(daemons, NAMES.get(store.name, ["by-name", "table"]))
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


@pytest.fixture
def version_1(tmp_path):
    shutil.copytree(ROOT / "tests/stores/1", tmp_path, dirs_exist_ok=True)
    with Daemons(tmp_path, 3) as daemons:
        yield daemons


def assert_migrated(daemons, names):
    assert [(d.name, d.copies) for d in daemons.cluster.datasets()] == [(n, 2) for n in names]
    assert get(daemons.cluster, "table").decode("utf-16") == TABLE
    for node in range(4):
        assert (daemons.data(node) / "store-version").read_text() == "3\n"
        manifests = daemons.data(node).glob("manifests/*.json")
        assert {json.loads(path.read_text())["version"] for path in manifests} == {3}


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
