"""The parent of a user's job. It runs none of the user's code, so it can always end that code.

It adopts whatever the job forks, watches the memory of them all, and kills them all when the job's
first process ends or the worker closes the control socket, as it also does by dying.
"""

import ctypes
import os
import select
import signal
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection

import psutil

from cdcnet.base.units import show_size
from cdcnet.engine.programs import runner

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_WATCH_S = 0.03
_PAUSE_PER_SEARCH = 50  # looking for new processes reads all of /proc, so it gets 2% of a core


class _Tree:
    def __init__(self, first: int) -> None:
        self._first = first
        self._processes: list[psutil.Process] = []
        self._next_search_at = 0.0
        self.status: int | None = None  # The first process sets it when it ends.

    def reap(self) -> bool:
        """Returns whether any process is left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self._first:
                    self.status = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            return False
        return True

    def exceeds(self, cap_bytes: int) -> bool:
        if time.monotonic() >= self._next_search_at:
            began = time.process_time()
            self._processes = psutil.Process().children(recursive=True)
            pause_s = _PAUSE_PER_SEARCH * (time.process_time() - began)
            self._next_search_at = time.monotonic() + pause_s
        # RSS is quick to read, but counts the pages that forks share once for each.
        return self._bytes(shared_once=False) > cap_bytes and self._bytes(True) > cap_bytes

    def kill(self) -> None:
        while self.reap():
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    process.kill()
            time.sleep(0.002)

    def _bytes(self, shared_once: bool) -> int:
        total = 0
        for process in self._processes:
            with suppress(psutil.Error):
                total += (
                    process.memory_full_info().pss if shared_once else process.memory_info().rss
                )
        return total


def _keep(first: int, control: int, cap_bytes: int) -> str:
    """Returns why the job ended."""
    tree, watcher = _Tree(first), select.poll()
    watcher.register(control, select.POLLIN)
    try:
        while not watcher.poll(1000 * _WATCH_S) and tree.reap() and tree.status is None:
            if tree.exceeds(cap_bytes):
                return (
                    f"was ended for using more than {show_size(cap_bytes)} of memory; have it keep "
                    "less at a time, or raise the workers' --memory"
                )
    finally:
        tree.kill()
    return f"ended with status {tree.status}; look for a crash, an exit() or a lack of memory"


def _main(pipe: int, control: int, cap_bytes: int) -> None:
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
    first = os.fork()
    if not first:
        os.close(control)
        os.setpgid(0, 0)  # so that the job cannot hit its supervisor by signalling its own group
        prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        return runner.serve(Connection(pipe))
    os.close(pipe)
    # The worker is told to stop at the same moment, and then closes the control socket.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    why = _keep(first, control, cap_bytes)
    with suppress(OSError):
        os.write(control, why.encode())
    os._exit(0)


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    _main(*map(int, sys.argv[1:]))
