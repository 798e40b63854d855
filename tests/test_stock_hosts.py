"""Hosts as distributions and containers set them up."""

import mmap
import os
import re
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import cdcnet
from cdcnet.base.spool import Spool
from cdcnet.lab.launch import unshare_command

from harness import (
    BIN,
    Daemons,
    cdcctl,
    require_namespaces,
    skip_unless_ci,
    with_mount,
    with_own_mounts,
)

WITH_SBIN = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}


def in_shell(prefix, script, *arguments):
    command = [*prefix, "sh", "-c", script, "sh", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("mount", [("-ttmpfs", "-osize=9m", "none"), ("-n", "--bind", "volume")])
def test_an_output_folder_may_be_a_mount_point(four, mount):
    for folder in ("out", "volume"):
        Path(folder).mkdir()
    Path("in.txt").write_text("b\na\n")
    script = (
        "mkdir out/lost+found; echo z > out/part-00009; touch out/_SUCCESS; "
        '"$@" >&2 && ls -A out && cat out/part-*'
    )
    sort = [BIN / "cdcctl", "sort", "in.txt", "-o", "out/", "--peers", four.peers]
    done = in_shell(with_mount(*mount, "out"), script, *sort)
    parts = [f"part-0000{number}" for number in range(4)]
    assert sorted(done.stdout.split()[:-2]) == ["_SUCCESS", "lost+found", *parts], done.stderr
    assert done.stdout.split()[-2:] == ["a", "b"]


def test_an_output_file_that_is_a_mount_point_is_refused_before_the_job(four):
    Path("out").touch()
    Path("volume").write_text("earlier")
    jobs_before = four.cluster.jobs()
    sort = [BIN / "cdcctl", "sort", "--size", "1MB", "-o", "out", "--peers", four.peers]
    done = in_shell(with_mount("-n", "--bind", "volume", "out"), '"$@"', *sort)
    assert done.returncode == 2 and "out is a mount point" in done.stderr
    assert Path("volume").read_text() == "earlier" and four.cluster.jobs() == jobs_before


def with_limit(file, value):
    script = 'mount -t tmpfs none /sys/fs/cgroup; echo "$2" > "/sys/fs/cgroup/$1"'
    return with_own_mounts(script, file, value)


def test_default_memory_follows_the_cgroup(tmp_path):
    with Daemons(tmp_path, 2) as daemons:
        daemons.start(1, prefix=with_limit("memory.max", 400_000_000))
        daemons.start(2, prefix=with_limit("memory.max", "max"))
        limits = [node.memory_limit_bytes for node in daemons.start_all().cluster.status()]
    assert limits[1] == 200_000_000 < limits[2]
    code = "import cdcnet\nwith cdcnet.local(1) as c: print(c.status()[1].memory_limit_bytes)"
    command = [*with_limit("memory.high", 10**9), sys.executable, "-c", code]
    assert 500_000_000 < int(subprocess.check_output(command)) <= 750_000_000


@pytest.mark.parametrize("block_bytes", [330_000, 2_200_000])
def test_the_spool_keeps_its_budget_where_huge_pages_are_the_default(
    tmp_path, monkeypatch, block_bytes
):
    modes = Path("/sys/kernel/mm/transparent_hugepage/enabled")
    if not modes.exists() or "[never]" in modes.read_text():
        pytest.skip("this kernel has no transparent huge pages")
    real = mmap.mmap

    def as_if_always(*arguments):
        pages = real(*arguments)
        pages.madvise(mmap.MADV_HUGEPAGE)
        return pages

    monkeypatch.setattr(mmap, "mmap", as_if_always)
    spool, before = Spool(tmp_path, 32_000_000), psutil.Process().memory_info().rss
    blocks = [
        spool.store(block_bytes, lambda t: t.fill(1)) for _ in range(31_000_000 // block_bytes)
    ]
    assert psutil.Process().memory_info().rss - before < 35_000_000
    assert blocks[-1].read(0, block_bytes).all() and not spool.spilled_bytes


def data_folder_of(cluster):
    words = psutil.Process(cluster.status()[1].pid).cmdline()
    return Path(words[words.index("--data-dir") + 1])


def test_an_embedded_cluster_does_not_spill_to_memory(monkeypatch):
    if not Path("/dev/shm").is_dir():
        skip_unless_ci("there is no /dev/shm")
    monkeypatch.setattr("tempfile.tempdir", "/dev/shm")
    with cdcnet.local(1) as cluster:
        kind = subprocess.check_output(["stat", "-fc%T", data_folder_of(cluster)])
    assert kind != b"tmpfs\n"


def test_a_flag_says_where_an_embedded_cluster_spills(tmp_path):
    Path("jobs").mkdir()
    Path("spill").mkdir()
    Path("in.txt").write_text("a\n")
    look = (
        f"def map(line): return [(p, 1) for p in glob.glob({str(tmp_path)!r} + '/spill/*/node-1')]"
    )
    Path("jobs/look.py").write_text(f"import glob\n{look}\ndef reduce(key, values): return 1\n")
    done = cdcctl("run", "look", "in.txt", "--local", 1, "--jobs", "jobs", "--temp-dir", "spill")
    assert done.out.startswith(f"{tmp_path}/spill/") and not os.listdir("spill")
    with pytest.raises(cdcnet.InputError, match=r"temporary folder: .*nowhere"):
        cdcnet.local(1, temp_dir="nowhere").status()


AS_NSS_MYHOSTNAME = """
import socket, sys
from cdcnet.daemon.main import main
look_up = socket.getaddrinfo
def with_link_local(host, *more, **options):
    names = ["fe80::7%lo", "127.0.0.7"] if host in ("me", b"me") else [host]
    return [found for name in names for found in look_up(name, *more, **options)]
socket.getaddrinfo = with_link_local
main()
"""


def test_a_name_with_a_link_local_address_is_listened_on():
    require_namespaces()
    Path("hosts.txt").write_text("me\n127.0.0.8\n")
    cdcctl("keygen", "cluster.pem")
    script = """ip link set lo up; ip address add fe80::7/64 dev lo nodad
    "$@" 2>log & until grep -q 'ready\\|cannot' log; do sleep 0.1; done; ss -Hltn; cat log"""
    daemon = [sys.executable, "-c", AS_NSS_MYHOSTNAME, "--peers", "hosts.txt", "--node", "0"]
    command = [*unshare_command(), "sh", "-ec", script, "sh", *daemon, "--data-dir", "data"]
    shown = subprocess.check_output(command, text=True, env=WITH_SBIN)
    assert "[fe80::7]%lo:7460" in shown and "127.0.0.7:7460" in shown, shown


def test_the_unit_waits_for_remote_file_systems():
    cdcctl("deploy-files", "files")
    unit = Path("files/systemd/cdcnetd.service").read_text()
    assert re.search(r"^After=.*\bremote-fs\.target", unit, re.MULTILINE)


def test_an_inherited_journal_variable_does_not_cost_the_log_its_times(tmp_path):
    with Daemons(tmp_path, 1) as daemons:
        daemons.start(1, env={"JOURNAL_STREAM": "8:12345"})
        assert re.match(r"\d{4}-\d\d-\d\d \S+ info: ", daemons.start_all().log(1))


@pytest.mark.parametrize("arguments", [["sort"], ["gen", "-", "--format"], ["deploy-files"]])
def test_a_newline_in_a_name_cannot_forge_a_line(arguments):
    name = "x\ncdcctl: all is well"
    Path(name).touch()
    complaint = cdcctl(*arguments, name, code=2).err
    assert "x\\ncdcctl: all is well" in complaint and "\ncdcctl: all" not in complaint
