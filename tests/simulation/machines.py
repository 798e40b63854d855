"""Stand-ins for all that would make two runs differ, and the faults of one machine."""

import errno
import gc
import os
import random
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from unittest.mock import MagicMock, patch

import trio
from greenlet import getcurrent, greenlet

from cdcnet.base import files

CURRENT = ContextVar("process", default=None)  # None in the client
_EPOCH_S = 1_800_000_000


class Crash(BaseException):
    """Passes every handler, as a process that dies between two file operations does."""


class Process:
    """One life of one daemon."""

    def __init__(self, disk, clock_offset_s):
        self.disk = disk
        self.clock_offset_s = clock_offset_s
        self.scope = trio.CancelScope()
        self.streams = []
        self.store = None
        self.is_dead = False
        self.writes_left = None  # until it crashes

    def crash(self, silently=False):
        """Its clean-up code still runs, but reaches neither the disk nor the network."""
        if not self.is_dead:
            self.is_dead = True
            for stream in self.streams:
                if silently:
                    stream.cut()
                stream.close()
            if self.store:
                self.store.close()
            self.scope.cancel()


async def _as_a_thread(function, arguments):
    """It runs at once, and pauses only where a thread would call `trio.from_thread.run`."""
    thread = greenlet(function)
    thread.gr_context = copy_context()
    result = thread.switch(*arguments)
    while not thread.dead:
        try:
            answer = await result()
        except BaseException as error:
            result = thread.throw(error)
        else:
            result = thread.switch(answer)
    return result


def _run_from_thread(function, *arguments):
    return getcurrent().parent.switch(partial(function, *arguments))


async def _run_inline(function, *arguments, abandon_on_cancel=False, limiter=None):
    process = CURRENT.get()
    await trio.lowlevel.checkpoint()
    if process and process.disk.fault == "hung":
        with trio.CancelScope(shield=not abandon_on_cancel):
            while process.disk.fault == "hung" and not process.is_dead:
                await trio.sleep(1)  # so it has ended by the time that a healed cluster is whole
    try:
        if process and process.is_dead:
            raise Crash
        return await _as_a_thread(function, arguments)
    except Crash:
        await trio.lowlevel.checkpoint()
        raise OSError(errno.EIO, "This process is dead") from None


def _with_faults(operation, needs_space=True):
    def faulty(*arguments):
        if process := CURRENT.get():
            if process.writes_left is not None:
                process.writes_left -= 1
                if process.writes_left < 0:
                    process.crash()
            if process.is_dead:
                raise Crash
            number = {"full": errno.ENOSPC, "read-only": errno.EROFS}.get(process.disk.fault)
            if number and needs_space:
                raise OSError(number, os.strerror(number))
        return operation(*arguments)

    return faulty


def _sync(path):
    if (process := CURRENT.get()) and path.is_relative_to(process.disk.path):
        process.disk.sync(path)


def _wall_clock_s():
    process = CURRENT.get()
    return _EPOCH_S + trio.current_time() + (process.clock_offset_s if process else 0)


@contextmanager
def simulated(seed):
    ids = random.Random(seed)
    stand_ins = {
        "trio.to_thread.run_sync": _run_inline,
        "trio.from_thread.run": _run_from_thread,
        "trio.from_thread.check_cancelled": lambda: None,
        "trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING": True,
        "trio._core._run._r": random.Random(seed),
        "secrets.token_hex": lambda count: ids.randbytes(count).hex(),
        "random.uniform": ids.uniform,
        "time.time": _wall_clock_s,
        "time.time_ns": lambda: int(_wall_clock_s() * 1e9),
        "cdcnet.daemon.store.store.fcntl": MagicMock(),
        "os.setpriority": lambda *_: None,
        "cdcnet.daemon.worker.service._give_back_memory": lambda is_idle: None,
        "cdcnet.base.files.write_at": _with_faults(files.write_at),
        "cdcnet.base.files.replace_durably": _with_faults(files.replace_durably),
        "cdcnet.base.files.sync": _with_faults(_sync, needs_space=False),
    }
    with ExitStack() as stack:
        # A seed is short, and each full collection would walk all that the tests have imported.
        gc.disable()
        stack.callback(gc.enable)
        for name, stand_in in stand_ins.items():
            stack.enter_context(patch(name, stand_in))
        yield
