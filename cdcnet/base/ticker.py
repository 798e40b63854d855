"""A thread that does a little work many times a second, beside the event loop.

Waking a trio task takes several times the CPU of waking a thread.
"""

import threading
from collections import deque
from collections.abc import Callable
from typing import NoReturn

import trio


class Ticker:
    def __init__(self) -> None:
        self.lock = threading.RLock()  # Each tick holds it, and so must all that share its state.
        self._woken = threading.Event()
        self._is_stopped = False
        self._calls: deque[Callable[[], object]] = deque()
        self._has_calls = trio.Event()
        self._token: trio.lowlevel.TrioToken

    async def run(self, tick: Callable[[], float]) -> NoReturn:
        """`tick` returns the seconds until the next. Its errors are raised here."""
        self._token = trio.lowlevel.current_trio_token()
        # One of trio's threads would not do, as it may have given up its priority for good.
        thread = threading.Thread(target=self._keep_ticking, args=[tick], daemon=True)
        thread.start()
        try:
            while True:
                await self._has_calls.wait()
                self._has_calls = trio.Event()
                while self._calls:
                    self._calls.popleft()()
        finally:
            with self.lock:
                self._is_stopped = True
            self.wake()

    def wake(self) -> None:
        """Have the next tick come at once."""
        self._woken.set()

    def call_in_loop(self, call: Callable[[], object]) -> None:
        """A tick may have the event loop call this soon. Its errors are raised by `run`."""
        self._calls.append(call)
        self._token.run_sync_soon(lambda: self._has_calls.set())

    def _keep_ticking(self, tick: Callable[[], float]) -> None:
        while True:
            with self.lock:
                if self._is_stopped:
                    return
                try:
                    pause_s = tick()
                except Exception as error:
                    return self._fail(error)
            if self._woken.wait(pause_s):
                self._woken.clear()

    def _fail(self, error: Exception) -> None:
        def raise_it() -> NoReturn:
            raise error

        self.call_in_loop(raise_it)
