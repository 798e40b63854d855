"""Call the client's trio code from anywhere: a script, a notebook or another event loop."""

import os
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

import trio

from cdcnet.base.errors import first_error

Result = TypeVar("Result")
_EXIT_S = 1.0
_EXIT_PAUSE_S = 0.0002


def join_fully(thread: threading.Thread) -> None:
    """Wait until the kernel's thread is gone too.

    Before Python 3.13, `join` returns while OpenSSL still cleans up after the thread, under a lock.
    A process that was forked just then, as a DataLoader's worker may be, would hang in a handshake.
    """
    thread.join()
    deadline = time.monotonic() + _EXIT_S
    while os.path.exists(f"/proc/self/task/{thread.native_id}") and time.monotonic() < deadline:
        time.sleep(_EXIT_PAUSE_S)


def run_blocking(work: Callable[[], Awaitable[Result]]) -> Result:
    """In a thread of its own. An interrupt cancels the work and waits for it to clean up."""
    result: Future[Result] = Future()
    started: Future[tuple[trio.lowlevel.TrioToken, trio.CancelScope]] = Future()

    async def cancellable() -> None:
        with trio.CancelScope() as scope, first_error():
            started.set_result((trio.lowlevel.current_trio_token(), scope))
            result.set_result(await work())

    def run() -> None:
        try:
            trio.run(cancellable)
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=run, name="cdcnet", daemon=True)
    thread.start()
    try:
        return result.result()
    finally:
        if not result.done():
            token, scope = started.result()
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(scope.cancel)
        join_fully(thread)
