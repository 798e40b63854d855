"""An operator's slips must not cost a stored byte."""

import json
import re
import shutil
from pathlib import Path

import pytest

import cdcnet

import oracle
from harness import (
    Daemons,
    cdcctl,
    cdcctl_json,
    eventually,
    exhaustive,
    get,
    run_command,
    sort_bytes,
    with_mount,
)
from storing import NEW, OLD, copies, put, snapshot, stored_bytes


@pytest.mark.parametrize("node", [0, exhaustive(2)])
def test_the_folder_of_another_cluster_is_refused_by_name(three, tmp_path, node):
    put(three, "x", OLD)
    Path("other").mkdir()
    with Daemons(tmp_path / "other", 1) as other:
        put(other.start_all(), "x", NEW)
    before = snapshot(other.data(1))
    three.kill(node)
    three.start(node, "--data-dir", other.data(1))
    assert three.processes.pop(node).wait(30) == 2
    assert re.search(f"{other.data(1)} .* belongs to another cluster", three.log(node))
    if node:
        assert str(other.data(1)) in cdcctl("status", code=1).err
    assert get(three.start_all().cluster, "x") == OLD and copies(three) == {"x": 2}
    assert snapshot(other.data(1)) == before


def test_a_folder_from_an_earlier_cluster_on_the_same_hosts_is_refused_too(three):
    put(three, "x", OLD)
    three.stop_all()
    for node in range(4):
        three.data(node).rename(f"earlier-{node}")
    put(three.start_all(), "x", NEW)
    three.kill(1)
    refused = run_command(three.command(1, "--data-dir", "earlier-1"))
    assert refused.returncode == 2 and b"earlier-1" in refused.stderr
    assert get(three.cluster, "x") == NEW


def test_changing_the_key_and_every_address_keeps_the_cluster(three):
    put(three, "x", OLD)
    three.stop_all()
    Path("cluster.pem").unlink()
    cdcctl("keygen", "cluster.pem")
    three.address = three.address.removesuffix("2") + "3"
    assert get(three.relist(range(4)).cluster, "x") == OLD and copies(three) == {"x": 2}


@pytest.mark.parametrize("others_are_empty", [False, exhaustive(True)])
def test_versions_of_unknown_order_are_both_kept(tmp_path, others_are_empty):
    with Daemons(tmp_path, 2) as daemons:
        daemons.start_all().kill(2)
        put(daemons, "x", OLD, r=1)
        daemons.stop_all()
        for node in (0, 2) if others_are_empty else (0,):
            shutil.rmtree(daemons.data(node))
        daemons.start(0, imports=["extensions.slow_clock"])
        daemons.start(2)
        eventually(lambda: daemons.log(0).count("is ready") == 2)
        warning = cdcctl("get", "x", code=2).err
        assert "there is no dataset x" in warning and "1 of 2 workers are down" in warning
        put(daemons, "x", NEW, r=1)
        ours, rival = daemons.start_all().cluster.datasets()
        assert (get(daemons.cluster, "x"), get(daemons.cluster, rival.name)) == (NEW, OLD)
        assert not ours.problem and "another version of x" in rival.problem
        assert rival.name in cdcctl("ls").err and rival.name in cdcctl("get", "x").err
        daemons.cluster.remove(rival.name)
        assert stored_bytes(daemons) == len(NEW)


@pytest.mark.parametrize(
    "nodes",
    [
        exhaustive((0, 3, 1, 2)),
        exhaustive((0, 1, 3)),
        exhaustive((0, None, 1, 2, 3)),
        exhaustive((0, 1, None, 3)),
        (2, 1, 0, 3),
    ],
    ids=["reorder", "retire", "add", "replace", "another master"],
)
def test_hosts_come_and_go(three, nodes):
    put(three, "x", OLD, r=2)
    three.cluster.sort("cdc:x", "cdc:sorted")
    cluster = three.relist(nodes).cluster
    for _ in ("as the replicas lie", "after the repair"):
        assert (get(cluster, "x"), get(cluster, "sorted")) == (OLD, oracle.sorted_kv16(OLD))
        assert sort_bytes(cluster, "cdc:x")[0] == oracle.sorted_kv16(OLD)
        cdcctl("repair")
    assert [(d.copies, d.workers, d.problem) for d in cluster.datasets()] == [
        (2, len(nodes) - 1, "")
    ] * 2
    assert stored_bytes(three) == 4 * len(OLD) and not three.replicas(0), "none is misplaced"
    report = cluster.sort("cdc:x")
    assert (report.workers, report.r, report.notes) == (len(nodes) - 1, 2, [])


def test_the_only_copy_is_found_on_a_master_that_was_a_worker(three):
    put(three, "x", OLD, r=1)
    cluster = three.relist((2, 1, 0, 3)).cluster
    assert sort_bytes(cluster, "cdc:x")[0] == oracle.sorted_kv16(OLD)
    assert cluster.repair("x").missing == 0
    assert get(cluster, "x") == OLD and not three.replicas(0)


def test_retiring_the_only_holder_is_named_and_can_be_undone(three):
    put(three, "x", OLD, r=1)
    ports, retired = three.ports, three.data(3)
    three.relist((0, 1, 2))
    assert f":{ports[3]} is no longer in the hosts list" in cdcctl("repair", code=1).err
    three.relist((0, 1, 2, None)).kill(3)
    three.start(3, "--data-dir", retired)
    assert get(three.start_all().cluster, "x") == OLD


def test_a_put_that_is_short_of_copies_warns_and_repair_adds_them(three):
    table = "name;n\r\ncaf\xe9;2\r\ntea;1".encode("utf-16")
    Path("in.csv").write_bytes(table)
    put(three, "x", OLD, r=2)
    three.kill(2)
    three.kill(3)
    assert "1 of the 2 copies" in cdcctl("put", "in.csv", "x", "--r", 2).err
    (listed,) = cdcctl_json("ls")["datasets"]
    assert (listed["copies"], listed["wanted_copies"]) == (1, 2)
    assert "worker 2" in cdcctl("repair", code=1).err
    cluster = three.start_all().cluster
    assert "1 of 2 copies" in cdcctl("status").err
    assert cluster.repair("x").restored > 0
    assert [(d.scheme, d.r, d.copies) for d in cluster.datasets()] == [("flcd", 2, 2)]
    three.kill(1)
    assert get(cluster, "x") == table and copies(three) == {"x": 1}


@pytest.mark.parametrize("node", [0, 2])
def test_removing_frees_a_disk_that_is_full(three, tmp_path, node):
    Path("small").mkdir()
    three.kill(node)
    prefix = with_mount("-ttmpfs", "-osize=1m", "none", "small")
    three.start(node, "--data-dir", tmp_path / "small", prefix=prefix)
    put(three.start_all(), "x", OLD, r=2)
    folder = Path(f"/proc/{three.processes[node].pid}/root{tmp_path}/small")
    with pytest.raises(OSError, match="No space"):
        (folder / "filler").write_bytes(bytes(1 << 20))
    three.cluster.remove("x")
    assert not list(folder.glob("datasets/*")) and not stored_bytes(three) and not copies(three)
    if node:
        assert json.loads((folder / "manifests/x.json").read_text())["manifest"]["contents"] is None
        assert re.search(r"deleting .*/small/datasets/.*: dataset x was removed", three.log(node))


def test_good_copies_mend_a_flipped_version_and_repair_checks_manifests(three):
    put(three, "x", OLD)
    manifests = [three.data(node) / "manifests/x.json" for node in range(4)]
    good = manifests[0].read_bytes()
    flipped = bytearray(good)
    flipped[good.index(b":") + 1] ^= 4
    three.kill(0)
    manifests[0].write_bytes(flipped)
    assert get(three.start_all().cluster, "x") == OLD
    manifests[1].write_bytes(good[:-9])
    manifests[2].unlink()
    cdcctl("repair")
    assert [path.read_bytes() for path in manifests] == [good] * 4


@pytest.mark.parametrize(
    "harm", [lambda path: path.write_text("{"), exhaustive(Path.unlink)], ids=["cut", "gone"]
)
def test_a_dataset_with_no_manifest_left_is_listed_kept_and_can_be_removed(three, harm):
    put(three, "x", OLD, r=2)
    put(three, "y", NEW, r=2)
    three.stop_all()
    for node in range(4):
        harm(three.data(node) / "manifests/x.json")
    cluster = three.start_all().cluster
    assert copies(three) == {"x": 0, "y": 2}
    for command in (["get", "x"], ["repair"]):
        assert "x has no intact manifest" in cdcctl(*command, code=1).err
    cluster.remove("y")
    assert stored_bytes(three) == 2 * len(OLD)
    cluster.remove("x")
    assert not stored_bytes(three) and not copies(three)


def test_a_damaged_membership_and_a_copied_folder_are_mended(three):
    put(three, "x", OLD, r=2)
    three.stop_all()
    for node in (0, 1):
        (three.data(node) / "membership.json").write_text("?")
    shutil.rmtree(three.data(3))
    shutil.copytree(three.data(2), three.data(3))
    assert three.start_all().cluster.repair("x").missing == 0
    assert copies(three) == {"x": 2} and stored_bytes(three) == 2 * len(OLD)
    memberships = [json.loads((three.data(n) / "membership.json").read_text()) for n in range(4)]
    assert len({one["manifest"]["store"] for one in memberships}) == 4


def test_replicas_that_nothing_explains_are_kept_and_shown(three):
    stray = three.data(2) / "datasets/0123456789ab-1/file-00000"
    stray.parent.mkdir()
    stray.write_bytes(OLD)
    put(three, "x", NEW)
    three.cluster.remove("x")
    assert "datasets/0123456789ab-1" in cdcctl("ls").err and stray.read_bytes() == OLD


@pytest.mark.parametrize("puts", [1, 2], ids=["its own is in the trash", "its own is gone"])
def test_a_get_that_has_lost_its_pin_gets_a_whole_version(three, monkeypatch, puts):
    from cdcnet.client import transfer

    put(three, "x", OLD)
    fetch, overlaps = transfer.fetch_dataset, [lambda: [put(three, "x", NEW) for _ in range(puts)]]

    async def fetch_late(session, *arguments):
        while overlaps:
            master = await session.link(0)
            master.close("as by a restart of the master")
            master.stream.close()
            overlaps.pop()()
        return await fetch(session, *arguments)

    monkeypatch.setattr(transfer, "fetch_dataset", fetch_late)
    assert [OLD, NEW].index(get(three.cluster, "x")) == puts - 1


@pytest.mark.parametrize("name", ["in.txt", exhaustive("in.csv")])
def test_put_refuses_a_line_that_sort_would(four, name):
    Path(name).write_bytes(b"a\nb\n" + b"x" * (16 << 20) + b"\nc\n")
    with pytest.raises(cdcnet.InputError, match=r"line 3: .* 16 MiB"):
        four.cluster.put(name, "long")
    assert "long" not in copies(four)
