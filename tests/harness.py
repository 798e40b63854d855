"""Real daemons and a real cdcctl, started as an operator would start them."""

import io
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

import cdcnet
from cdcnet.lab.launch import unshare_command

from forked import Forked

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parent.parent


def run_command(command, imports=(), **options):
    """`options` are those of subprocess.run."""
    if options or "PYTHONPATH" in os.environ:
        words = [BIN / command[0], *map(str, command[1:])]
        return subprocess.run(words, capture_output=True, **options)
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        code = Forked(command, *outputs, imports).wait(None)
        return subprocess.CompletedProcess(command, code, *(path.read_bytes() for path in outputs))


def cdcctl(*arguments, code=0, **options):
    """Returns the finished process, with `out` and `err` as text."""
    done = run_command(["cdcctl", *arguments], **options)
    done.out, done.err = (raw.decode(errors="replace") for raw in (done.stdout, done.stderr))
    assert done.returncode == code, done.out[-6000:] + done.err
    assert code == 0 or "Traceback" not in done.err or "the job" in done.err
    return done


def cdcctl_json(*arguments, **options):
    return json.loads(cdcctl(*arguments, "--json", **options).out)


def sort_bytes(cluster, source, **arguments):
    output = io.BytesIO()
    report = cluster.sort(source, output, **arguments)
    return output.getvalue(), report


def eventually(condition, timeout_s=40):
    deadline = time.monotonic() + timeout_s
    pause_s = 0.1
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        # Asking a cluster is work for it, so a long wait asks less often.
        time.sleep(pause_s)
        pause_s = min(pause_s * 1.5, 0.3)
    return result


def is_whole(cluster):
    try:
        nodes = cluster.status()
    except cdcnet.ClusterError:
        return False
    return all(node.state == "idle" and node.peers == len(nodes) - 1 for node in nodes)


def are_gone(processes):
    def is_gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, processes))


def once_at(stage, action):
    """A progress callback. Under `staged`, a stage does not start until its callback returns."""
    pending = [action]

    def on_progress(news):
        if news.stage == stage and pending:
            pending.pop()()

    return on_progress


def skip_unless_ci(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require_namespaces():
    try:
        unshare_command(needs_nftables=True)
    except cdcnet.ClusterError as error:
        skip_unless_ci(str(error))


class Daemons:
    def __init__(self, folder, workers, *arguments, imports=()):
        self.folder = folder
        self.imports = imports
        self.peers = folder / "hosts.txt"
        self.shared = folder / "shared"
        self.shared.mkdir()
        self.arguments = ["--share", self.shared, *arguments]
        self.address = f"127.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}.2"
        servers = [socket.create_server((self.address, 0)) for _ in range(workers + 1)]
        self.ports = [server.getsockname()[1] for server in servers]
        for server in servers:
            server.close()
        self.peers.write_text("".join(f"{self.address}:{port}\n" for port in self.ports))
        cdcctl("keygen", folder / "cluster.pem")
        self.cluster = cdcnet.connect(self.peers)
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for node in list(self.processes):
            self.kill(node)

    def data(self, node):
        return self.folder / f"data-{node}"

    def log(self, node):
        return (self.folder / f"log-{node}").read_text()

    def command(self, node, *arguments):
        flags = ["--peers", self.peers, "--node", node, "--data-dir", self.data(node)]
        return ["cdcnetd", *map(str, [*flags, *self.arguments, *arguments])]

    def start(self, node, *arguments, prefix=(), env=None):
        name, *flags = self.command(node, *arguments)
        log_path = self.folder / f"log-{node}"
        if not (prefix or env):
            self.processes[node] = Forked([name, *flags], stderr=log_path, imports=self.imports)
            return
        with open(log_path, "ab") as log:
            self.processes[node] = subprocess.Popen(
                [*prefix, BIN / name, *flags], stderr=log, env=os.environ | (env or {})
            )

    def start_all(self):
        """Those that are not running, last first, as the order must not matter."""
        for node in reversed(range(len(self.ports))):
            if node not in self.processes:
                self.start(node)
        eventually(lambda: is_whole(self.cluster))
        return self

    def kill(self, node, number=signal.SIGKILL):
        process = self.processes.pop(node)
        process.send_signal(number)
        return process.wait(20)

    def scratch_is_empty(self):
        return not any(any((self.data(node) / "scratch").iterdir()) for node in self.processes)
