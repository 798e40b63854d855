"""cdcctl and cdcnetd as processes of their own, forked from one that has done their imports.

Starting Python and importing numpy and trio takes most of a second, which was most of the time of
the tests. Those that need a pipe, a prefix or another environment run the installed commands.
"""

import multiprocessing
import os
import sys
from importlib import import_module

ENTRY_MODULES = {"cdcctl": "cdcnet.cli.main", "cdcnetd": "cdcnet.daemon.main"}

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *ENTRY_MODULES.values(),
        "cdcnet.cli.sort",
        "cdcnet.daemon.master.service",
        "cdcnet.daemon.worker.service",
        "cryptography.x509",
        "forked",
    ]
)


def _run(command, environment, stdout, stderr):
    for descriptor, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = command
    import_module(ENTRY_MODULES[command[0]]).main()


class Forked:
    """What the tests use of subprocess.Popen. Output is appended to the files that are named."""

    def __init__(self, command, stdout=os.devnull, stderr=os.devnull):
        arguments = (list(map(str, command)), dict(os.environ), stdout, stderr)
        self._process = _CONTEXT.Process(target=_run, args=arguments)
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
