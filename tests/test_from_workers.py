"""--from-workers: each worker has files of its own, which the client never reads."""

import gzip
import io
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import cdcnet

from harness import (
    Daemons,
    cdcctl,
    cdcctl_json,
    eventually,
    exhaustive,
    get,
    is_whole,
    once_at,
    sort_bytes,
)

WORKERS = range(1, 5)


class OwnDisks(Daemons):
    def disk(self, node):
        return self.folder / f"disk-{node}"

    def command(self, node, *arguments):
        self.disk(node).mkdir(exist_ok=True)
        return super().command(node, "--share", self.disk(node), *arguments)

    def write(self, node, name, data):
        path = self.disk(node) / "logs" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


@pytest.fixture(scope="module")
def _started(tmp_path_factory):
    with OwnDisks(tmp_path_factory.mktemp("cluster"), len(WORKERS)) as daemons:
        yield daemons


@pytest.fixture
def owners(_started):
    for node in WORKERS:
        shutil.rmtree(_started.disk(node) / "logs", ignore_errors=True)
    return _started.start_all()


def lines_of(node, count):
    return b"".join(b"%d from %d\n" % (n * 7919 % 10_007, node) for n in range(count))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"r": 2},
        {"scheme": "lmya", "r": 3, "transport": "hub"},
        exhaustive({"scheme": "kr", "r": 2}),
    ],
)
def test_the_order_is_by_worker_then_by_pattern_then_by_name(owners, settings):
    """The workers have very different amounts, one has none, and a last line has no end."""
    owners.write(1, "b.log", second := lines_of(1, 10_000))
    owners.write(1, "a.log", first := lines_of(1, 10).rstrip())
    owners.write(1, "old/c.log.gz", gzip.compress(third := lines_of(1, 500)))
    owners.write(3, "empty.log", b"")
    owners.write(4, "a.log", fourth := lines_of(4, 2000))
    whole, patterns = first + b"\n" + second + third + fourth, ["logs/*.log", "logs/**/*.gz"]
    owners.cluster.put(patterns, "logs", from_workers=True, **settings)
    assert get(owners.cluster, "logs") == whole
    output, report = sort_bytes(
        owners.cluster, patterns, by="1:number", from_workers=True, **settings
    )
    assert output.splitlines() == sorted(whole.splitlines(), key=lambda line: int(line.split()[0]))
    assert "5 files on 3 workers; unpacked from gzip" in report.read_as
    assert "no input was found on worker 2" in report.notes[0]
    eventually(owners.scratch_is_empty)


def test_a_glob_that_matches_a_folder_and_its_files_reads_each_once(owners):
    owners.write(1, "a.log", b"b\n")
    owners.write(1, "old/a.log", b"a\n")
    for pattern in ("logs/**", "logs/**/*", "logs/*"):
        assert sort_bytes(owners.cluster, pattern, from_workers=True)[0] == b"a\nb\n"


def test_an_uncoded_job_moves_nothing_before_its_shuffle(owners):
    for node in WORKERS:
        owners.write(node, "a.log", lines_of(node, 40_000 + 500 * node))
    pattern = owners.folder / "disk-*/logs"
    report = cdcctl_json("shuffle", pattern, "--from-workers", "-o", "out", "--peers", owners.peers)
    assert (report["r"], report["records"]) == (1, 165_000)
    assert report["network_bytes"]["input"] < report["bytes"] / 100


def test_tables_are_read_as_one(owners):
    owners.write(1, "a.csv", b"day;price\r\n01/02/2024;1\r\n\r\n")
    owners.write(2, "a.csv", b"day;price\r\n13/01/2024;2,5\r\n02/01/2024;2\r\n\r\n")
    owners.write(3, "a.csv", b"")
    output, report = sort_bytes(owners.cluster, "logs", by="day:date", from_workers=True, r=2)
    assert output == b"day;price\r\n02/01/2024;2\r\n13/01/2024;2,5\r\n01/02/2024;1\r\n"
    assert "dropped 2 blank rows" in report.notes


def test_a_date_that_no_worker_can_settle_is_refused(owners):
    """Each worker's dates have one order however they are read, and together they have two."""
    owners.write(1, "a.csv", b"day\n01/02/2024\n01/03/2024\n")
    owners.write(2, "a.csv", b"day\n02/01/2024\n02/02/2024\n")
    with pytest.raises(cdcnet.InputError, match=r"a\.csv on worker \d.*--date-order"):
        owners.cluster.sort("logs", by="day:date", from_workers=True)
    output, _ = sort_bytes(
        owners.cluster, "logs", by="day:date", date_order="dmy", from_workers=True
    )
    assert output.split()[1:] == [b"02/01/2024", b"01/02/2024", b"02/02/2024", b"01/03/2024"]


def test_parquet_and_arrays(owners):
    frames, arrays = [], []
    for node in WORKERS:
        numbers = np.random.default_rng(node).permutation(300 * node**2) * 4 + node
        frames.append(
            pd.DataFrame({"k": numbers, "host": pd.Categorical([f"h{node}"] * len(numbers))})
        )
        owners.write(node, "a.parquet", frames[-1].to_parquet())
        arrays.append(numbers.reshape(-1, 3, order="CF"[node % 2]))
        np.save(owners.disk(node) / "logs/a.npy", arrays[-1])
    output, _ = sort_bytes(owners.cluster, "logs/*.parquet", by="k", from_workers=True, r=2)
    result, expected = pd.read_parquet(io.BytesIO(output)), pd.concat(frames).sort_values("k")
    assert result.to_dict("list") == expected.to_dict("list")
    assert list(result["host"].cat.categories) == ["h1", "h2", "h3", "h4"]
    owners.cluster.put("logs/*.npy", "array", from_workers=True)
    assert (np.load(io.BytesIO(get(owners.cluster, "array"))) == np.concatenate(arrays)).all()


@pytest.mark.parametrize(
    ("name", "second", "complaint"),
    [
        ("a.csv", b"k,other\n1,2\n", r"a\.csv on worker 2 .* has another header .* on worker 1"),
        ("a.csv", b"k;v\n1;2\n", "separator or quoting than .*; say which with --delimiter"),
        ("a.csv", b'k,v\n1,2\n"3,4\n', r"/a\.csv on worker 2 .*, line 3: a quote opens"),
        ("b.jsonl", b"{}\n", r"b\.jsonl does not seem to be csv"),
    ],
)
def test_files_that_do_not_go_together_are_refused(owners, name, second, complaint):
    owners.write(1, "a.csv", b"k,v\n1,2\n")
    owners.write(2, name, second)
    with pytest.raises(cdcnet.InputError, match=complaint):
        owners.cluster.sort("logs", "out", by="k", from_workers=True)
    assert not Path("out").exists()


def test_nothing_outside_the_shares_is_read(owners):
    Path("secret.log").write_text("secret\n")
    owners.write(1, "a.log", b"open\n")
    (owners.disk(1) / "logs/link.log").symlink_to(Path("secret.log").resolve())
    assert sort_bytes(owners.cluster, "logs/*.log", from_workers=True)[0] == b"open\n"
    for pattern in (
        Path("secret.log").resolve(),
        "logs/link.log",
        "../*/hosts.txt",
        "/**/*.log",
        "no",
    ):
        with pytest.raises(cdcnet.InputError, match="matches no file under any worker's --share"):
            owners.cluster.sort(pattern, from_workers=True)
    with pytest.raises(cdcnet.InputError, match=r"link\.log: Not a file or folder under a --share"):
        owners.cluster.sort("logs", from_workers=True)


def test_a_file_that_all_workers_see_is_read_once(owners):
    (owners.shared / "all.txt").write_bytes(b"b\na\n")
    output, report = sort_bytes(owners.cluster, "all.txt", from_workers=True)
    assert output == b"a\nb\n" and "read once" in report.notes[0]


def test_a_file_that_grows_or_a_worker_that_is_gone_fails_the_job(owners):
    for node in WORKERS:
        owners.write(node, "a.log", lines_of(node, 100))
    grow = once_at("place", lambda: owners.write(2, "a.log", lines_of(2, 101)))
    with pytest.raises(cdcnet.JobError, match=r"a\.log on worker 2 .* changed during the job"):
        owners.cluster.sort("logs", "out", from_workers=True, progress=grow)
    kill = once_at("shuffle", lambda: owners.kill(3))
    with pytest.raises(cdcnet.JobError, match="only on worker 3"):
        owners.cluster.sort("logs", "out", from_workers=True, progress=kill)
    with pytest.raises(cdcnet.ClusterError, match=r"needs every worker.*worker 3"):
        owners.cluster.put("logs", "x", from_workers=True)
    assert not os.path.exists("out")

    cluster = owners.start_all().cluster
    eventually(lambda: is_whole(cluster))
    kill = once_at("shuffle", lambda: owners.kill(3))
    report = cluster.sort("logs", from_workers=True, r=2, progress=kill)
    assert (report.records, report.lost_workers) == (401, [3]), "by then it has other holders"


def test_it_needs_a_cluster_and_paths(owners):
    assert "--peers" in cdcctl("sort", "logs", "--from-workers", code=2).err
    for source in (None, "-", "cdc:x", np.arange(3), pd.DataFrame({"k": [1]})):
        with pytest.raises(cdcnet.InputError, match="takes paths or globs"):
            owners.cluster.sort(source, from_workers=True)


def test_a_worker_reads_more_files_than_it_may_keep_open(owners):
    for number in range(600):
        owners.write(1, f"{number:03}.log", b"%d\n" % number * (1 + number % 3))
    daemon = psutil.Process(owners.processes[1].pid)
    before = daemon.rlimit(psutil.RLIMIT_NOFILE)
    daemon.rlimit(psutil.RLIMIT_NOFILE, (128, before[1]))
    try:
        owners.cluster.put("logs/*.log", "many", from_workers=True, r=2)
    finally:
        daemon.rlimit(psutil.RLIMIT_NOFILE, before)
    assert get(owners.cluster, "many") == b"".join(b"%d\n" % n * (1 + n % 3) for n in range(600))
