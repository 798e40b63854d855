"""cdcctl and cdcnetd as processes of their own, forked from one that has done their imports.

Starting Python and importing numpy and trio takes most of a second, which was most of the time of
the tests. Those that need a pipe, a prefix or another environment run the installed commands.
"""

import ctypes
import multiprocessing
import os
import sys
from importlib import import_module

ENTRY_MODULES = {"cdcctl": "cdcnet.cli.main", "cdcnetd": "cdcnet.daemon.main"}
_CLONE_NEWNET = 0x40000000

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *ENTRY_MODULES.values(),
        *(f"cdcnet.cli.{name}" for name in ("get", "ls", "put", "repair", "shuffle", "sort")),
        "cdcnet.client.connect",
        "cdcnet.client.in_process",
        "cdcnet.daemon.master.service",
        "cdcnet.daemon.worker.service",
        "cdcnet.io.s3.client",
        "cryptography.x509",
        "forked",
        "numpy.ma",
        "numpy.random",
    ]
)


def enter_network_of(node):
    with open(f"/run/netns/node{node}") as namespace:
        assert ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET) == 0


def _run(command, environment, stdout, stderr, imports, lab_host):
    for descriptor, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    if lab_host is not None:
        enter_network_of(lab_host)
    os.environ.clear()
    os.environ.update(environment)
    for name in imports:
        import_module(name)
    sys.argv = command
    import_module(ENTRY_MODULES[command[0]]).main()


class Forked:
    """What the tests use of subprocess.Popen. It ends with this process at the latest."""

    def __init__(self, command, stdout=os.devnull, stderr=os.devnull, imports=(), lab_host=None):
        """Output is appended to the files that are named. The `imports` come before the command."""
        command = list(map(str, command))
        arguments = (command, dict(os.environ), stdout, stderr, imports, lab_host)
        self._process = _CONTEXT.Process(target=_run, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def send_signal(self, number):
        if self._process.is_alive():
            os.kill(self.pid, number)

    def wait(self, timeout_s):
        try:
            self._process.join(timeout_s)
            assert not self._process.is_alive(), "it did not end in time"
        finally:
            self._process.kill()
        return self._process.exitcode
