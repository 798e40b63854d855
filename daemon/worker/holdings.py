"""Things that a worker makes once, and keeps for as long as any request or job holds them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any


@dataclass
class _Holding:
    making: threading.Lock = field(default_factory=threading.Lock)
    stack: ExitStack = field(default_factory=ExitStack)
    made: list[Any] = field(default_factory=list)  # It has the thing, once that is made.
    holders: int = 0
    timer: threading.Timer | None = None  # It counts as a holder until another one comes.


class Holdings:
    """Any thread may call it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holdings: dict[str, _Holding] = {}

    @contextmanager
    def hold(self, key: str, opener: Callable[[], AbstractContextManager[Any]]) -> Iterator[Any]:
        with self._lock:
            holding = self._holdings.setdefault(key, _Holding())
            holding.holders += 1
        try:
            self._stop_waiting(key)
            with holding.making:
                if not holding.made:
                    holding.made.append(holding.stack.enter_context(opener()))
            yield holding.made[0]
        finally:
            self._release(key)

    def await_holder(self, key: str, patience_s: float) -> None:
        """Keep what is held now until someone else holds it, but no longer than this."""
        with self._lock:
            if (holding := self._holdings.get(key)) and not holding.timer:
                holding.holders += 1
                holding.timer = threading.Timer(patience_s, self._stop_waiting, [key])
                holding.timer.daemon = True
                holding.timer.start()

    def _stop_waiting(self, key: str) -> None:
        with self._lock:
            if not ((holding := self._holdings.get(key)) and holding.timer):
                return
            holding.timer.cancel()
            holding.timer = None
        self._release(key)

    def _release(self, key: str) -> None:
        with self._lock:
            holding = self._holdings[key]
            holding.holders -= 1
            if holding.holders:
                return
            del self._holdings[key]
        holding.stack.close()
