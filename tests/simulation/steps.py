"""Each request to the store, and each change of a name in the share, is a step that may fail."""

import errno
import os
import shutil
from contextlib import ExitStack, contextmanager
from functools import wraps
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import trio
from greenlet import getcurrent

from cdcnet.base import files
from cdcnet.io.s3.client import Connection

from simulation.machines import CURRENT, Crash

_PINNED = "/proc/self/fd/"  # A committer reaches the share only by such paths.


def pause(seconds):
    """As in a real thread, no cancellation ends it."""

    async def shielded():
        with trio.CancelScope(shield=True):
            await trio.sleep(seconds)

    if getcurrent().parent:
        trio.from_thread.run(shielded)


def require_alive():
    if CURRENT.get() and CURRENT.get().is_dead:
        raise Crash


class Steps:
    def __init__(self):
        self.bucket = None
        self.is_like_nfs = False
        self.watch = lambda what: None  # It is called before each step.
        self.answer = lambda operation, carry_out: carry_out()
        self._is_watching = False

    def take(self, what):
        if not self._is_watching:
            require_alive()
            self.watch(what)
            require_alive()

    @contextmanager
    def unseen(self):
        """What is done in it is no step, and meets no fault."""
        self._is_watching = True
        try:
            yield
        finally:
            self._is_watching = False

    def use(self, bucket):
        def serve(operation, key, carry_out):
            if self._is_watching:
                return carry_out()
            self.take(f"{operation} {key[:22]}")
            return self.answer(operation, carry_out)

        self.bucket, bucket.serve = bucket, serve

    def _as_a_step(self, operation):
        @wraps(operation)
        def step(path, *arguments, **options):
            if str(path).startswith(_PINNED):
                self.take(operation.__name__)
            return operation(path, *arguments, **options)

        return step

    @contextmanager
    def installed(self):
        real_rename, real_link = files.rename, Path.hardlink_to

        def rename(*arguments):
            return not self.is_like_nfs and real_rename(*arguments)

        def link(*arguments):
            if self.is_like_nfs == "with no links":
                raise OSError(errno.EPERM, os.strerror(errno.EPERM))
            real_link(*arguments)

        stand_ins = {
            "cdcnet.io.s3.client.connection": lambda: Connection(self.bucket, 4),
            "cdcnet.io.s3.requests.Requests.each": lambda _, work, items, most=0: [
                *map(work, items)
            ],
            "cdcnet.io.s3.requests.Requests._pause": lambda _, attempt: pause(attempt),
            "cdcnet.io.sinks.in_place.time": SimpleNamespace(sleep=pause),
            "cdcnet.base.files.rename": self._as_a_step(rename),
            "pathlib.Path.hardlink_to": self._as_a_step(link),
            "shutil.rmtree": self._as_a_step(shutil.rmtree),
        }
        for name in ("rename", "replace", "unlink", "touch", "mkdir"):
            stand_ins[f"pathlib.Path.{name}"] = self._as_a_step(getattr(Path, name))
        with ExitStack() as stack:
            for name, stand_in in stand_ins.items():
                stack.enter_context(patch(name, stand_in))
            yield self
