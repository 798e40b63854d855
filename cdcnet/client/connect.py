"""The ways to a cluster: a hosts list, this machine, or a Dask cluster's machines."""

import os
import secrets
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cdcnet.base import machine
from cdcnet.base.errors import InputError, os_errors_as
from cdcnet.base.scratch import scratch_folder
from cdcnet.base.text import counted
from cdcnet.client import local_daemons
from cdcnet.client.cluster import Cluster, Launched
from cdcnet.client.defaults import DEFAULT_LOCAL_WORKERS, find_peers, memory_for_each
from cdcnet.client.keywords import PathName, Paths
from cdcnet.client.options import plain
from cdcnet.io.s3 import urls
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import read_hosts
from cdcnet.net.keys import find_key, load_key, new_key
from cdcnet.net.tls import connector

if TYPE_CHECKING:
    from distributed import Client


def connect(
    peers: "PathName | Client | None" = None,
    *,
    cluster_key: PathName | None = None,
    share: Paths = (),
    jobs: Paths = (),
    memory: str | int | None = None,
) -> Cluster:
    """The cluster of a hosts list, or daemons started on the workers of a Dask client.

    With no `peers`: $CDCNET_PEERS, ./hosts.txt or /etc/cdcnet/hosts.txt. `share`, `jobs` and
    `memory` set up the daemons on Dask, as cdcnetd's flags do.
    """
    if peers is not None and not isinstance(peers, str | os.PathLike):
        if not hasattr(peers, "register_plugin"):
            raise InputError("connect takes the path of a hosts list, or a Dask client")
        from cdcnet.client.dask import start_on_dask

        client, flags = peers, _flags("--share", share) + _flags("--jobs", jobs)
        return Cluster(
            lambda stack: Launched(start_on_dask(stack, client, flags, memory).identity), "on Dask"
        )
    if share or jobs or memory:
        raise InputError(
            "running daemons keep their own --share, --jobs and --memory", "set them there"
        )
    path = Path(peers) if peers is not None else find_peers()
    if path is None:
        raise InputError(
            "found no hosts list", "give --peers, set CDCNET_PEERS, or write ./hosts.txt"
        )
    hosts, key = read_hosts(path), find_key(cluster_key, path)
    files = path.absolute(), key.absolute()
    identity = Identity(hosts, connector(load_key(key)), master_may_restart=True, files=files)
    description = f"{counted(len(identity.hosts.workers), 'worker')} of {identity.hosts.nodes[0]}"
    return Cluster(lambda _: Launched(identity), description, owns_daemons=False)


def local(
    workers: int = DEFAULT_LOCAL_WORKERS,
    *,
    memory: str | int | None = None,
    jobs: Paths = (),
    temp_dir: PathName | None = None,
    threads: int | None = None,
) -> Cluster:
    """A master and `workers` daemons on loopback, removed on close with all that they store.

    Their data folders, and so their spill, go under `temp_dir`. `memory` and `threads` are for
    each, and by default they divide this machine.
    """
    workers, threads = plain(workers), plain(threads)
    local_daemons.check_workers(workers)
    # They run as this user, under a key that only this process has, so they may see all it sees.
    arguments = [
        "--share=/",
        f"--share={urls.SCHEME}",
        *_flags("--jobs", jobs),
        "--memory",
        str(memory_for_each(workers, memory)),
        "--threads",
        str(local_daemons.threads_for_each(workers, threads)),
    ]

    def launch(stack: ExitStack) -> Launched:
        with ExitStack() as undo:
            with os_errors_as(InputError, "cannot use the temporary folder"):
                folder = undo.enter_context(scratch_folder(Path(temp_dir) if temp_dir else None))
            # On an address of its own, no outgoing connection can take a daemon's port first.
            address = f"127.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}.1"
            hosts = [f"{address}:{port}" for port in local_daemons.free_ports(address, workers + 1)]
            identity = local_daemons.write_cluster_files(folder, hosts, new_key())
            daemons = undo.enter_context(closing(local_daemons.LocalDaemons(folder)))
            for node in range(workers + 1):
                daemons.start(node, arguments)
            stack.push(undo.pop_all())
        return Launched(identity, partial(local_daemons.await_mesh, identity, daemons.check_alive))

    # Many would hold up the checks, and so the refusal of a bad input.
    return Cluster(
        launch, counted(workers, "local worker"), launches_early=workers <= machine.cores()
    )


def _flags(flag: str, folders: Paths) -> list[str]:
    listed = [folders] if isinstance(folders, str | os.PathLike) else folders
    return [f"{flag}={urls.absolute(folder)}" for folder in listed]
