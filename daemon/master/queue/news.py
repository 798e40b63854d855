"""A job as its clients see it: its progress, what it needs, and its result.

The master never calls a client. A job says here what it is waiting for, and a client that has that
asks, and brings it.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, Literal, cast

import trio

from cdcnet.base.errors import JobError
from cdcnet.base.limits import MAX_CALLBACK_S
from cdcnet.model.report import Progress, Stage
from cdcnet.model.requests import Result
from cdcnet.net.link import Link, Stub
from cdcnet.proto import messages, services
from cdcnet.proto.calls import Method
from cdcnet.proto.framing import Frame

_MOST_UNSEEN_NEWS = 1000  # A client that falls further behind misses the oldest.


class JobNews:
    def __init__(self, job: str, is_detached: bool = False) -> None:
        self.id = job
        self.owner: Link | None = None  # Unless the job is detached, it ends with this link.
        self.is_detached = is_detached
        self.is_client_slow = False
        self.stage = ""
        self._changed = trio.Event()
        self._news: deque[Progress] = deque(maxlen=_MOST_UNSEEN_NEWS)
        self._news_count = self._news_shown = 0
        self._need: messages.Need | None = None
        self._need_count = 0
        self._answer: Frame | None = None
        self._result: Result | None = None

    # The job's side.

    def advance(self, stage: Stage | Literal["queued"], fraction: float) -> None:
        self.stage = stage
        self._news.append(Progress(self.id, stage, fraction))
        self._news_count += 1
        self._announce_change()

    async def announce(self, stage: Stage, fraction: float = 0.0) -> None:
        """Returns once its client has shown it. One that was once too slow is not awaited."""
        self.advance(stage, fraction)
        if self.owner and not (self.is_client_slow or self.is_detached):
            count = self._news_count
            with trio.move_on_after(MAX_CALLBACK_S) as waiting:
                await self._until(lambda: self._news_shown >= count)
            self.is_client_slow = waiting.cancelled_caught

    @property
    def client(self) -> services.Client:
        """A call returns what a client brings, or raises the error that it reports."""
        return cast(services.Client, Stub(self._wait_for))

    async def _wait_for(self, method: Method, call: Frame) -> Any:
        if self.is_detached:
            raise JobError(
                "the input has changed since the job was detached, or a worker cannot read it now",
                "submit the job again",
            )
        self._need_count += 1
        self._need, self._answer = messages.Need(self._need_count, call.header()), None
        self._announce_change()
        try:
            await self._until(lambda: self._answer is not None)
        finally:
            self._need = None
        assert self._answer
        return method.result_in(self._answer)

    async def await_owner(self) -> None:
        await self._until(lambda: self.owner is not None)

    def release_owner(self) -> None:
        self.is_detached = True
        self._announce_change()

    def finish(self, result: Result) -> None:
        self._result = result
        self._announce_change()

    # The clients' side.

    def attach(self, owner: Link) -> None:
        self.owner = owner
        self._announce_change()

    async def next_news(self, client: Link, seen: int) -> tuple[list[Progress], int]:
        if client is self.owner:
            self._news_shown = max(self._news_shown, seen)
            self._announce_change()
        await self._until(lambda: self._news_count > seen)
        return list(self._news)[seen - self._news_count :], self._news_count

    async def next_need_or_result(self, needs_seen: int) -> messages.Need | Result | None:
        while not self._result:
            if self.is_detached:
                return None
            if self._need and self._need.number > needs_seen:
                return self._need
            await self._changed.wait()
        return self._result

    async def await_end(self) -> Result:
        await self._until(lambda: self._result is not None)
        assert self._result
        return self._result

    def supply(self, number: int, answer: Frame) -> None:
        """An answer to a need that the job no longer has is dropped."""
        if self._need and self._need.number == number and self._answer is None:
            self._answer = answer
            self._announce_change()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self._changed.wait()

    def _announce_change(self) -> None:
        self._changed.set()
        self._changed = trio.Event()
