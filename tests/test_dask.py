import os
from pathlib import Path

import psutil

import cdcnet

import oracle
from harness import are_gone, cdcctl, eventually

DATA = oracle.random_kv16(50_000)


def daemons():
    """Those that Dask's workers have started. This process may have clusters of its own too."""
    own = psutil.Process(os.getpid())
    children = set(own.children(recursive=True)) - set(own.children())
    return [
        child
        for child in children
        if not are_gone([child]) and "cdcnet.daemon.main" in child.cmdline()
    ]


def test_a_sort_on_dask_leaves_no_daemon(dask):
    Path("in.kv16").write_bytes(DATA)
    with dask.get_client() as client:
        with cdcnet.connect(client) as cluster:
            report, started = cluster.sort("in.kv16", "out"), daemons()
        assert (report.workers, len(started)) == (3, 4) and are_gone(started)
        assert client.submit(sum, [1, 2]).result() == 3
    assert Path("out").read_bytes() == oracle.sorted_kv16(DATA)


def test_cdcctl_on_dask_reads_a_share_in_place(dask):
    Path("in.kv16").write_bytes(DATA)
    done = cdcctl("--dask", dask.scheduler_address, "sort", "in.kv16", "--share", ".", "--json")
    assert done.stdout == oracle.sorted_kv16(DATA) and '"place": 0.0' in done.err and not daemons()


def test_daemons_go_when_their_dask_client_does(dask):
    with dask.get_client() as client:
        cluster = cdcnet.connect(client).__enter__()
        started = daemons()
    assert len(started) == 4
    eventually(lambda: are_gone(started))
    cluster.close()
