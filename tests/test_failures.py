"""Faults that need no network of their own. in_lab/test_recovery.py has the rest."""

import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cdcnet

import oracle
from harness import (
    BIN,
    Daemons,
    cdcctl,
    cdcctl_json,
    eventually,
    is_whole,
    once_at,
    sort_bytes,
    with_mount,
)

DATA = oracle.random_kv16(200_000)
SORTED = oracle.sorted_kv16(DATA)


@pytest.fixture
def source(four):
    path = four.shared / "in.kv16"
    path.write_bytes(DATA)
    Path("out").write_bytes(b"earlier")
    return path


def assert_nothing_was_lost(daemons):
    assert Path("out").read_bytes() == b"earlier" and not list(Path().glob(".cdcnet-*"))
    eventually(daemons.scratch_is_empty)


def test_a_frozen_worker_is_given_up_by_default_and_rejoins(four, source):
    freeze = once_at("shuffle", lambda: four.processes[2].send_signal(signal.SIGSTOP))
    report = four.cluster.sort(source, four.shared / "out/", progress=freeze)
    four.processes[2].send_signal(signal.SIGCONT)
    assert report.lost_workers == [2] and "no sign of life for 10 s" in report.notes[0]
    assert four.start_all().cluster.sort(source).workers == 4
    assert (four.shared / "out").read_bytes() == SORTED
    assert not list(four.shared.glob(".cdcnet-*"))


def test_an_upload_with_no_replicas_is_sent_again(four, source):
    Path("in.kv16").write_bytes(DATA)
    output, report = sort_bytes(
        four.cluster, "in.kv16", scheme="uncoded", progress=once_at("shuffle", lambda: four.kill(1))
    )
    assert (output, report.lost_workers) == (SORTED, [1])


def test_when_the_master_stays_down_the_client_is_told_and_workers_clean_up(tmp_path, caplog):
    def kill():
        assert not daemons.scratch_is_empty()
        daemons.kill(0)

    Path("out").write_bytes(b"earlier")
    with Daemons(tmp_path, 2, "--timeout", 1) as daemons:
        cluster = daemons.start_all().cluster
        with pytest.raises(cdcnet.ClusterError, match=r"lost the master.* not returned in 6 s"):
            cluster.sort(None, "out", size="4MB", progress=once_at("shuffle", kill))
        assert "waiting up to 6 s" in caplog.text
        assert_nothing_was_lost(daemons)
        daemons.start(0)
        eventually(lambda: is_whole(cluster) and cluster.jobs()[-1].state == "cancelled")


def test_a_crashed_worker_clears_its_scratch_when_it_restarts(four):
    four.cluster.sort(size="4MB", progress=once_at("shuffle", lambda: four.kill(3)))
    assert any((four.data(3) / "scratch").iterdir())
    assert four.start_all().scratch_is_empty()


def test_jobs_queue_behind_a_timed_one_and_can_be_cancelled(four, source):
    release, peers = threading.Event(), ["--peers", four.peers]

    def states():
        return [job.state for job in four.cluster.jobs() if job.state in ("queued", "running")]

    with ThreadPoolExecutor(3) as pool:
        try:
            first = pool.submit(
                sort_bytes,
                four.cluster,
                source,
                schedule="staged",
                progress=once_at("shuffle", release.wait),
            )
            eventually(lambda: states() == ["running"])
            doomed = pool.submit(four.cluster.sort, source, "out")
            eventually(lambda: states() == ["running", "queued"])
            cdcctl("cancel", cdcctl_json("jobs", *peers)["jobs"][-1]["job"], *peers)
            with pytest.raises(cdcnet.JobError, match="cancelled"):
                doomed.result()
            with subprocess.Popen(
                [BIN / "cdcctl", "sort", source, "-o", "out", *peers], stderr=subprocess.DEVNULL
            ) as typed:
                eventually(lambda: len(states()) == 2)
                typed.send_signal(signal.SIGINT)
            eventually(lambda: states() == ["running"])
            last = pool.submit(sort_bytes, four.cluster, source)
            eventually(lambda: len(states()) == 2)
        finally:
            release.set()
    assert first.result()[0] == last.result()[0] == SORTED
    assert [job.state for job in four.cluster.jobs()[-4:]] == [
        "cancelled",
        "cancelled",
        "done",
        "done",
    ]
    assert_nothing_was_lost(four)


@pytest.mark.parametrize("change", ["overwrite", "append", "truncate", "replace"])
def test_an_input_that_changes_fails_the_job(four, source, change):
    def alter():
        if change == "replace":
            source.unlink()
        with source.open({"overwrite": "r+b", "append": "ab"}.get(change, "wb")) as file:
            file.write(bytes(len(DATA) if change == "replace" else 20))

    with pytest.raises(cdcnet.JobError, match=r"worker \d \(127.*in\.kv16 changed during the job"):
        four.cluster.sort(source, "out", progress=once_at("shuffle", alter))
    assert_nothing_was_lost(four)


@pytest.mark.parametrize("scheme", ["flcd", "lmya"])
def test_a_replica_that_differs_by_one_byte_fails_the_job(four, source, scheme):
    altered = bytearray(DATA)
    altered[50_005] ^= 1  # in file 0, which worker 1 holds
    Path("altered").write_bytes(altered)
    four.kill(1)
    four.start(1, prefix=with_mount("-n", "--bind", "altered", source))
    try:
        with pytest.raises(cdcnet.JobError, match="the replicas of the input differ"):
            four.start_all().cluster.sort(source, "out", scheme=scheme, r=2)
        assert_nothing_was_lost(four)
    finally:
        four.kill(1)


def test_a_full_disk_on_a_worker_is_named(four, source):
    Path("in.kv16").write_bytes(DATA)
    Path("small").mkdir()
    four.kill(2)
    four.start(
        2, "--data-dir", "small", prefix=with_mount("-ttmpfs", "-osize=200k", "none", "small")
    )
    try:
        with pytest.raises(cdcnet.JobError, match=r"not enough disk space on worker 2 .* 2 MB"):
            four.start_all().cluster.sort("in.kv16", "out", r=2)
        with pytest.raises(cdcnet.JobError, match=r"worker 2 \(127.*No space left on device; free"):
            four.cluster.sort(source, "out")
        assert_nothing_was_lost(four)
    finally:
        four.kill(2)


def test_a_full_disk_at_the_output_is_named(four, source):
    Path("small").mkdir()
    script = 'echo earlier > small/out; "$@"; echo $?; cat small/out; ls -A small'
    sort = [BIN / "cdcctl", "sort", source, "-o", "small/out", "--peers", four.peers]
    prefix = with_mount("-ttmpfs", "-osize=1m", "none", "small")
    done = subprocess.run(
        [*prefix, "sh", "-c", script, "sh", *sort], capture_output=True, text=True
    )
    assert done.stdout.split() == ["1", "earlier", "out"]
    assert os.uname().nodename in done.stderr and "No space left on device" in done.stderr
