"""Requests to a store: allowed, retried, several at a time, and with their errors explained.

boto3 can retry by itself, but not a download that is cut, and it cannot be cancelled as it waits.
"""

import os
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from itertools import count
from types import ModuleType
from typing import Any, TypeVar

from cdcnet.base.errors import StoreRefusalError
from cdcnet.base.limits import STORE_CONNECTIONS, STORE_PATIENCE_S
from cdcnet.base.storage import OWN_FILES, Storage
from cdcnet.s3 import urls

Item = TypeVar("Item")
Result = TypeVar("Result")
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 5.0
_CHECK_EVERY_S = 0.1
_CONNECTING = threading.Lock()  # boto3's sessions are not made for threads.


def _failures() -> ModuleType:
    try:
        from cdcnet.s3 import client, failures  # noqa: F401
    except ImportError:
        raise StoreRefusalError(
            f"s3:// needs boto3, which {os.uname().nodename} lacks; run "
            "pip install 'cdcnet[s3]' there"
        ) from None
    return failures


class Requests:
    def __init__(self, storage: Storage = OWN_FILES) -> None:
        """`storage` says which objects this process may use, and when its work is cancelled."""
        self._storage = storage
        self._client: Any = None
        self._most_attempts = 1
        self._has_failed = False

    def send(
        self,
        verb: str,
        url: str,
        request: Callable[[Any, str, str], Result],
        answers: Mapping[str, Callable[[], Result]] = {},
    ) -> Result:
        """`request` gets the client, the bucket and the key. It may be called several times.

        `answers` stand in for the refusals that have these codes.
        """
        self._storage.check_object(url)
        location, failures = urls.parse(url), _failures()
        doing, began = f"{verb} {url}{self._storage.where}", time.monotonic()
        for attempt in count(1):
            self.check_wanted()
            try:
                return request(self._connected(), *location)
            except failures.ERRORS as error:
                self.check_wanted()
                if (code := failures.code_of(error)) in answers:
                    break
                if not failures.may_pass(error):
                    raise failures.refusal(error, doing) from None
                if attempt == 1:
                    began = time.monotonic()  # A long transfer may have come before.
                if attempt >= self._most_attempts or time.monotonic() - began > STORE_PATIENCE_S:
                    raise failures.given_up(error, doing, attempt) from None
            self._pause(attempt)
        return answers[code]()

    def each(
        self, work: Callable[[Item], Result], items: Iterable[Item], most: int = STORE_CONNECTIONS
    ) -> list[Result]:
        """Do `most` at a time. Items are taken only as threads come free."""
        results, started = [], deque[Future[Result]]()
        try:
            with ThreadPoolExecutor(most, "cdcnet-s3") as pool:
                try:
                    for item in items:
                        started.append(pool.submit(work, item))
                        if len(started) >= 2 * most:
                            results.append(self._result(started.popleft()))
                    return results + list(map(self._result, started))
                except BaseException:
                    self._has_failed = True
                    raise
        finally:
            self._has_failed = False

    def check_wanted(self) -> None:
        """Raises once the result no longer matters. A long transfer calls it now and then."""
        self._storage.check_cancelled()
        if self._has_failed:
            raise CancelledError

    def _connected(self) -> Any:
        from cdcnet.s3.client import new_client

        with _CONNECTING:
            if self._client is None:
                self._client, self._most_attempts = new_client()
        return self._client

    def _result(self, future: Future[Result]) -> Result:
        while not wait([future], _CHECK_EVERY_S).done:
            self.check_wanted()
        return future.result()

    def _pause(self, attempt: int) -> None:
        """It is random, so that workers that were throttled together do not return together."""
        longest_s = min(_FIRST_PAUSE_S * 2 ** min(attempt - 1, 10), _LONGEST_PAUSE_S)
        end = time.monotonic() + longest_s * random.uniform(0.5, 1)
        while (left_s := end - time.monotonic()) > 0:
            time.sleep(min(left_s, _CHECK_EVERY_S))
            self.check_wanted()
