"""Real cdcnetd processes that live no longer than the process that started them."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from cdcnet.base import machine
from cdcnet.base.errors import ClusterError, InputError
from cdcnet.base.limits import MAX_THREADS, MAX_WORKERS
from cdcnet.client.session import Session, in_session
from cdcnet.model.report import UNWELL
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import read_hosts
from cdcnet.net.keys import KEY_NAME, load_key, write_key
from cdcnet.net.tls import connector

HOSTS_NAME = "hosts.txt"
_START_S = 30
_START_PER_NODE_S = 2
_STOP_S = 6


def check_workers(workers: int) -> None:
    if not (isinstance(workers, int) and 1 <= workers <= MAX_WORKERS):
        raise InputError(f"a cluster has 1 to {MAX_WORKERS} workers, not {workers!r:.60}")


def threads_for_each(workers: int, given: int | None) -> int:
    """Returns each worker's threads. By default, workers on one machine divide its cores."""
    if given is not None and not (isinstance(given, int) and 1 <= given <= MAX_THREADS):
        raise InputError(f"--threads is a whole number from 1 to {MAX_THREADS}")
    return given or max(machine.cores() // workers, 1)


def free_ports(address: str, count: int) -> list[int]:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with ExitStack() as stack:
        servers = [socket.create_server((address, 0), family=family) for _ in range(count)]
        return [stack.enter_context(server).getsockname()[1] for server in servers]


def write_cluster_files(folder: Path, hosts: Sequence[str], key: bytes) -> Identity:
    (folder / HOSTS_NAME).write_text("\n".join(hosts) + "\n")
    write_key(folder / KEY_NAME, key)
    files = folder / HOSTS_NAME, folder / KEY_NAME
    return Identity(read_hosts(files[0]), connector(load_key(files[1])), files=files)


class LocalDaemons:
    def __init__(self, folder: Path) -> None:
        """`folder` holds the hosts list and the key, and gets each node's data and log."""
        self._folder = folder
        self._daemons: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, node: int, arguments: Sequence[str | Path], prefix: Sequence[str] = ()) -> None:
        command: list[str | Path] = [*prefix, sys.executable, "-P", "-m", "cdcnet.daemon.main"]
        command += [
            "--peers",
            self._folder / HOSTS_NAME,
            "--node",
            str(node),
            "--until-stdin-closes",
        ]
        command += ["--data-dir", self._folder / f"node-{node}", *arguments]
        inherited = ("CDCNET_", "NOTIFY_SOCKET", "WATCHDOG_", "JOURNAL_STREAM")
        with self._log(node).open("ab") as log:
            # In a session of its own, so that Ctrl-C reaches only the owner, which cleans up.
            self._daemons[node] = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env={
                    name: value
                    for name, value in os.environ.items()
                    if not name.startswith(inherited)
                },
                start_new_session=True,
            )

    def check_alive(self) -> None:
        for node, daemon in self._daemons.items():
            if daemon.poll() is not None:
                last = self._log(node).read_text(errors="replace").strip().rpartition("\n")[2]
                raise ClusterError(f"node {node} did not start: {last}")

    def close(self) -> None:
        for daemon in self._daemons.values():
            assert daemon.stdin
            daemon.stdin.close()
            daemon.terminate()
            daemon.send_signal(signal.SIGCONT)
        deadline = time.monotonic() + _STOP_S
        for daemon in self._daemons.values():
            with suppress(subprocess.TimeoutExpired):
                daemon.wait(max(0.0, deadline - time.monotonic()))
            daemon.kill()
            daemon.wait()

    def _log(self, node: int) -> Path:
        return self._folder / f"node-{node}.log"


def await_mesh(identity: Identity, check_alive: Callable[[], None]) -> None:
    """Wait until every node has a link to every other."""
    nodes = len(identity.hosts.nodes)
    deadline, why = time.monotonic() + _START_S + _START_PER_NODE_S * nodes, ""
    while time.monotonic() < deadline:
        check_alive()
        try:
            waiting = [
                node
                for node in in_session(identity, Session.status)
                if node.peers < nodes - 1 or node.state in UNWELL
            ]
        except ClusterError as error:
            why = str(error)
        else:
            if not waiting:
                return
            why = waiting[-1].reason or f"node {waiting[-1].node} cannot reach all the others"
        time.sleep(nodes / 100)
    raise ClusterError(f"the cluster did not come up: {why}")
