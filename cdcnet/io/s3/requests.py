"""Requests to a store: allowed, retried, several at a time, and with their errors explained.

boto3 can retry by itself, but not a download that is cut, and it cannot be cancelled as it waits.
"""

import os
import random
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, TypeVar

from cdcnet.base.errors import StoreRefusalError
from cdcnet.base.limits import STORE_ATTEMPTS, STORE_CONNECTIONS, STORE_PATIENCE_S
from cdcnet.io.s3 import urls
from cdcnet.io.storage import OWN_FILES, Storage

if TYPE_CHECKING:
    from cdcnet.io.s3.client import Connection

Item = TypeVar("Item")
Result = TypeVar("Result")
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 5.0
_CHECK_EVERY_S = 0.1
UNSUPPORTED = ("NotImplemented", "501")
_UNMET = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey", "NoSuchUpload", "404")


def _require_boto3() -> None:
    try:
        from cdcnet.io.s3 import client  # noqa: F401
    except ImportError:
        raise StoreRefusalError(
            f"s3:// needs boto3, which {os.uname().nodename} lacks",
            "run pip install 'cdcnet[s3]' there",
        ) from None


class Requests:
    def __init__(self, storage: Storage = OWN_FILES) -> None:
        """`storage` says which objects this process may use, and when its work is cancelled."""
        self._storage = storage
        self._connection: Connection | None = None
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
        location = urls.parse(url)
        _require_boto3()
        from cdcnet.io.s3 import client, failures

        doing, began = f"{verb} {url}{self._storage.where}", time.monotonic()
        for attempt in count(1):
            self.check_wanted()
            try:
                self._connection = self._connection or client.connection()
                return request(self._connection.client, *location)
            except failures.ERRORS as error:
                self.check_wanted()
                if (code := failures.code_of(error)) in answers:
                    break
                if not failures.may_pass(error):
                    lacks_credentials = bool(
                        self._connection and self._connection.lacks_credentials
                    )
                    raise failures.refusal(error, doing, lacks_credentials) from None
                if attempt == 1:
                    began = time.monotonic()  # A long transfer may have come before.
                most = self._connection.most_attempts if self._connection else STORE_ATTEMPTS
                if attempt >= most or time.monotonic() - began > STORE_PATIENCE_S:
                    raise failures.given_up(error, doing, attempt) from None
            self._pause(attempt)
        return answers[code]()

    def send_if(
        self, verb: str, url: str, request: Callable[..., Result], etag: str | None
    ) -> Result | None:
        """Returns None unless the object has this ETag. An empty one says that there is no object.

        `request` also gets the condition, as keywords. A store that knows none gets none.
        """

        def attempt(**condition: str) -> Result | None:
            answers: dict[str, Callable[[], Result | None]] = dict.fromkeys(_UNMET, lambda: None)
            answers |= dict.fromkeys(UNSUPPORTED if condition else (), attempt)
            return self.send(verb, url, partial(request, **condition), answers)

        if etag is None:
            return attempt()
        return attempt(IfMatch=f'"{etag}"') if etag else attempt(IfNoneMatch="*")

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
