"""A job as its clients see it: its progress, what it needs, and its result.

The master never calls a client. A job says here what it is waiting for, and a client that has that
asks, and brings it.
"""

from collections import deque
from collections.abc import Callable
from typing import Literal

import trio

from cdcnet.base.errors import JobError
from cdcnet.base.limits import MAX_CALLBACK_S
from cdcnet.net.link import Link, Reply, expect
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.report import Progress, Stage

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
        self._need: messages.JobNeeds | None = None
        self._need_count = 0
        self._answer: Message | None = None
        self._result: Message | None = None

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

    async def wait_for(self, need: messages.Need, expected: type[Reply]) -> Reply:
        """Returns what a client brings, or raises the error that it reports."""
        if self.is_detached:
            raise JobError(
                "the input has changed since the job was detached, or some worker cannot read it "
                "now; submit the job again"
            )
        self._need_count += 1
        self._need, self._answer = messages.JobNeeds(self._need_count, need), None
        self._announce_change()
        try:
            await self._until(lambda: self._answer is not None)
        finally:
            self._need = None
        assert self._answer
        return expect(self._answer, expected, "the client")

    async def await_owner(self) -> None:
        await self._until(lambda: self.owner is not None)

    def release_owner(self) -> None:
        self.is_detached = True
        self._announce_change()

    def finish(self, result: Message) -> None:
        self._result = result
        self._announce_change()

    # The clients' side.

    def attach(self, owner: Link) -> None:
        self.owner = owner
        self._announce_change()

    async def next_news(self, client: Link, seen: int) -> messages.Progressed:
        if client is self.owner:
            self._news_shown = max(self._news_shown, seen)
            self._announce_change()
        await self._until(lambda: self._news_count > seen)
        return messages.Progressed(list(self._news)[seen - self._news_count :], self._news_count)

    async def next_need_or_result(self, needs_seen: int) -> Message:
        while not self._result:
            if self.is_detached:
                return messages.Detached()
            if self._need and self._need.number > needs_seen:
                return self._need
            await self._changed.wait()
        return self._result

    async def await_end(self) -> Message:
        await self._until(lambda: self._result is not None)
        assert self._result
        return self._result

    def supply(self, number: int, answer: Message) -> None:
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
