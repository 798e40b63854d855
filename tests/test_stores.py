"""stores/N holds the data folders that store version N wrote. They must open for ever, unedited."""

import shutil

import pytest

from harness import ROOT, Daemons, cdcctl, sort_bytes

TABLE = "name;price\r\ncaf\xe9;2,5\r\ntea;1,5\r\ngin;30"


@pytest.mark.parametrize("store", sorted(ROOT.glob("tests/stores/*")), ids=lambda path: path.name)
def test_an_earlier_store_opens_whole(store, tmp_path):
    shutil.copytree(store, tmp_path, dirs_exist_ok=True)
    with Daemons(tmp_path, 3) as daemons:
        cluster = daemons.start_all().cluster
        assert [dataset.name for dataset in cluster.datasets()] == ["by-name", "table"]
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
