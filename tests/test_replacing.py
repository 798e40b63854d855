"""Only what is recognisably ours and unwanted is replaced."""

import gzip
import os
import subprocess
from pathlib import Path

import pytest

import cdcnet
from cdcnet.io.sinks import renaming

import oracle
from harness import (
    BIN,
    Daemons,
    cdcctl,
    cdcctl_json,
    eventually,
    exhaustive,
    get,
    once_at,
    with_mount,
)
from storing import NEW, OLD, copies, put, snapshot

SPARK_PART = "part-00000-0c1f1e2a-3b4c-4d5e-8f60-718293a4b5c6-c000.snappy.parquet"


def folder_of(*names):
    Path("docs").mkdir()
    for name in names:
        Path("docs", name).write_text("mine")
    return snapshot(Path("docs"))


@pytest.mark.parametrize(
    "names",
    [
        ("part-1.docx", "part-2.docx"),
        ("part-1.docx", "_SUCCESS"),
        ("part-00000", "part-00001"),
        ("part-00000", "part-00000.bak", "_SUCCESS"),
        ("part-00000", ".notes.crc", "_SUCCESS"),
    ],
    ids=" ".join,
)
def test_a_folder_that_is_no_finished_output_is_refused(four, names):
    before, peers = folder_of(*names), ("--peers", four.peers)
    Path("a.txt").write_text("b\na\n")
    four.cluster.put("a.txt", "letters")
    for command in (["get", "letters", "docs"], ["sort", "a.txt", "-o", "docs"]):
        assert "would be lost" in cdcctl(*command, *peers, code=2).err
    assert snapshot(Path("docs")) == before
    four.cluster.remove("letters")


@pytest.mark.parametrize(
    "names",
    [
        ("part-r-00000", ".part-r-00000.crc", "_SUCCESS", "._SUCCESS.crc"),
        (SPARK_PART, f".{SPARK_PART}.crc", "_SUCCESS"),
        ("part-00007", "_REPLACING"),
    ],
    ids=["Hadoop", "Spark", "interrupted"],
)
def test_an_earlier_output_is_replaced(two, names):
    folder_of(*names)
    Path("a.txt").write_text("b\na\n")
    two.sort("a.txt", "docs", parts=1)
    assert snapshot(Path("docs")) == {
        Path("docs/_SUCCESS"): b"",
        Path("docs/part-00000"): b"a\nb\n",
    }


def test_a_benchmark_leaves_a_users_results_alone():
    before = folder_of("results.json")
    assert "would be lost" in cdcctl("bench", "--local", 1, "-o", "docs", code=2).err
    assert snapshot(Path("docs")) == before


@pytest.mark.parametrize(
    ("job", "other"),
    [("sort", "put"), ("sort", "rm"), exhaustive("shuffle", "put"), ("put", "put")],
)
def test_a_job_fails_if_the_dataset_that_it_rewrites_was_replaced(four, monkeypatch, job, other):
    """The other client comes after this one has fetched its copy, and before it submits."""
    from cdcnet.client.job_connection import JobConnection

    cluster, run = four.cluster, JobConnection.run_blocking
    put(four, "raced", OLD, r=2)
    pending = [lambda: put(four, "raced", NEW) if other == "put" else cluster.remove("raced")]

    def run_after_the_other(*arguments):
        while pending:
            pending.pop()()
        return run(*arguments)

    monkeypatch.setattr(JobConnection, "run_blocking", run_after_the_other)
    with pytest.raises(cdcnet.JobError, match="was replaced or removed"):
        getattr(cluster, job)("cdc:raced", "cdc:raced", scheme="uncoded")
    if other == "put":
        assert get(cluster, "raced") == NEW
        cluster.remove("raced")
    assert "raced" not in copies(four)


def append_to(name, data):
    with open(name, "ab") as stream:
        stream.write(data)


@pytest.mark.parametrize(
    ("name", "encode"),
    [("m.txt.gz", gzip.compress), ("m.txt", lambda data: data.decode().encode("utf-16"))],
    ids=["compressed", "UTF-16"],
)
def test_a_line_that_is_appended_to_an_input_that_was_copied_survives(two, name, encode):
    Path(name).write_bytes(encode(b"b\na\n"))
    append = once_at("reduce", lambda: append_to(name, encode(b"c\n")))
    with pytest.raises(cdcnet.JobError, match=f"{name} changed during the job"):
        two.sort(name, name, schedule="staged", progress=append)
    assert Path(name).read_bytes().endswith(encode(b"c\n")[-8:]) and os.listdir() == [name]


@pytest.mark.parametrize(
    ("source", "changed"),
    [("m.txt", "m.txt"), ("out", "out/part-00000"), ("out", "out/part-00077")],
)
def test_a_line_that_comes_while_the_client_joins_the_parts_survives(
    two, monkeypatch, source, changed
):
    Path("m.txt").write_text("b\na\n")
    two.sort("m.txt", "out/")
    assemble = renaming.assemble

    def assemble_late(*arguments):
        append_to(changed, b"late\n")
        assemble(*arguments)

    monkeypatch.setattr(renaming, "assemble", assemble_late)
    with pytest.raises(cdcnet.JobError, match=f"({changed}|{source}) changed during the job"):
        two.sort(source, source, format="lines")
    assert Path(changed).read_text().endswith("late\n")


def test_a_line_that_is_appended_to_redirected_input_survives(two, monkeypatch):
    Path("m.txt").write_text("b\na\n")
    append = once_at("reduce", lambda: append_to("m.txt", b"c\n"))
    with open("m.txt") as stream, pytest.raises(cdcnet.JobError, match="standard input changed"):
        monkeypatch.setattr("sys.stdin", stream)
        two.sort("-", "m.txt", format="lines", schedule="staged", progress=append)
    assert Path("m.txt").read_text() == "b\na\nc\n"


@pytest.mark.parametrize(
    "command",
    [
        ["put", "volume", "good"],
        ["put", "in.kv16", "volume", "good"],
        ["sort", "volume", "--format", "kv16", "-o", "cdc:good"],
        ["shuffle", "volume", "--format", "kv16", "-o", "in.kv16"],
    ],
    ids=" ".join,
)
def test_an_empty_folder_replaces_nothing(four, command):
    put(four, "good", OLD)
    Path("volume/lost+found").mkdir(parents=True)
    assert "volume holds no files" in cdcctl(*command, "--peers", four.peers, code=2).err
    assert get(four.cluster, "good") == OLD == Path("in.kv16").read_bytes()
    four.cluster.remove("good")


def test_an_input_that_is_really_empty_is_stored_with_a_note(four):
    put(four, "good", OLD)
    Path("none").mkdir()
    Path("none/_SUCCESS").touch()
    assert "cdcctl restore good" in cdcctl("put", "none", "good", "--peers", four.peers).err
    assert get(four.cluster, "good") == b""
    four.cluster.remove("good")


def test_repair_goes_on_after_a_dataset_that_has_no_room(three, tmp_path):
    put(three, "a-large", oracle.random_kv16(150_000), r=2)
    put(three, "b", OLD, r=2)
    Path("small").mkdir()
    three.kill(2)
    prefix = with_mount("-ttmpfs", "-osize=1m", "none", "small")
    three.start(2, "--data-dir", tmp_path / "small", prefix=prefix)
    three.start_all()
    done = cdcctl("repair", code=1)
    assert "a-large is not repaired" in done.err and "No space" in done.err
    assert copies(three) == {"a-large": 1, "b": 2}
    large, small = cdcctl_json("repair", code=1)["repairs"]
    assert large["missing"] and large["notes"] and not small["missing"]


def test_repair_and_rm_go_on_after_a_dataset_that_is_gone(three):
    for name in "abc":
        put(three, name, OLD, r=2)
    for replica in three.replicas(1):
        replica.unlink()
    assert "no dataset gone" in cdcctl("repair", "gone", "c", code=2).err
    assert copies(three) == {"a": 1, "b": 1, "c": 2}
    code = (
        "import cdcnet, cdcnet.cli.main as cli\n"
        "repair = cdcnet.Cluster.repair\n"
        "def after_rm(cluster, name):\n"
        "    if name == 'a': cluster.remove(name)\n"
        "    return repair(cluster, name)\n"
        "cdcnet.Cluster.repair = after_rm\n"
        "cli.main()"
    )
    done = subprocess.run([BIN / "python", "-c", code, "repair"], capture_output=True, text=True)
    assert done.returncode == 0 and "a was removed meanwhile" in done.stderr
    assert copies(three) == {"b": 2, "c": 2}
    assert "no dataset a" in cdcctl("rm", "a", "b", code=2).err and copies(three) == {"c": 2}


def test_a_failing_get_names_the_other_version(tmp_path):
    with Daemons(tmp_path, 2) as daemons:
        daemons.start_all().kill(2)
        put(daemons, "x", OLD)
        daemons.stop_all()
        daemons.data(0).rename("lost")
        daemons.start(0)
        daemons.start(2)
        eventually(lambda: daemons.log(0).count("is ready") == 2)
        put(daemons, "x", NEW)
        (rival,) = copies(daemons.start_all()).keys() - {"x"}
        (replica,) = daemons.replicas(2)
        replica.write_bytes(bytes(len(NEW)))
        assert rival in cdcctl("get", "x", code=1).err
        daemons.kill(2)
        complaint = cdcctl("get", "x", code=1).err
        assert rival in complaint and "put the data again" not in complaint
        daemons.cluster.remove("x")
        assert rival in cdcctl("get", "x", code=2).err


@pytest.mark.parametrize("down", [(1, 2, 3), (2,)])
def test_rm_says_that_workers_are_down(three, down):
    put(three, "x", OLD, r=2)
    for node in down:
        three.kill(node)
    assert f"{len(down)} of 3 workers are down" in cdcctl("rm", "x").err


def test_a_dataset_can_be_put_again_as_the_manual_says_to_retire_a_host(three):
    put(three, "x", OLD, r=1)
    cdcctl("put", "cdc:x", "x", "--r", 2)
    cdcctl("put", "cdc:x", "in.kv16", "both", "--r", 2)
    cluster = three.relist((0, 1, 2)).cluster
    assert get(cluster, "x") == OLD and get(cluster, "both") == 2 * OLD
    cluster.sort("cdc:x", "out.kv16")
    assert Path("out.kv16").read_bytes() == oracle.sorted_kv16(OLD)
