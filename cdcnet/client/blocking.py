"""Call the client's trio code from anywhere: a script, a notebook or another event loop."""

import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

import trio

from cdcnet.base.errors import first_error

Result = TypeVar("Result")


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
        thread.join()
