"""A job in the queue, as its clients see it: its progress, what it needs, and its result.

The master never calls a client. A job says here what it is waiting for, and a client that has that
asks, and brings it.
"""

import secrets
from collections import deque
from collections.abc import Callable
from typing import Literal

import trio

from cdcnet.base.limits import MAX_CALLBACK_S
from cdcnet.net.link import Reply, expect
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.report import JobStatus, Progress, Stage

_MOST_DESCRIPTION_LETTERS = 200
_MOST_UNSEEN_NEWS = 1000  # A client that falls further behind misses the oldest.


class QueueEntry:
    def __init__(self, description: str) -> None:
        self.id = secrets.token_hex(6)
        self.description = description[:_MOST_DESCRIPTION_LETTERS]
        self.scope = trio.CancelScope()
        self.state: Literal["queued", "running", "done", "failed", "cancelled"] = "queued"
        self.submitted_at = trio.current_time()
        self.is_client_slow = False
        self.is_over = False  # It can commit nothing more, though it still has the turn.
        self._stage = ""
        self._folders = 0
        self._changed = trio.Event()
        self._news: deque[Progress] = deque(maxlen=_MOST_UNSEEN_NEWS)
        self._news_count = self._news_shown = 0
        self._need: messages.JobNeeds | None = None
        self._need_count = 0
        self._answer: Message | None = None
        self._result: Message | None = None

    def status(self) -> JobStatus:
        stage = self._stage if self.state == "running" else ""
        seconds = trio.current_time() - self.submitted_at
        return JobStatus(self.id, self.description, self.state, stage, seconds)

    # The job's side.

    def new_folder(self) -> str:
        self._folders += 1
        return f"{self.id}-{self._folders}"

    def advance(self, stage: Stage | Literal["queued"], fraction: float) -> None:
        self._stage = stage
        self._news.append(Progress(self.id, stage, fraction))
        self._news_count += 1
        self._announce_change()

    async def announce(self, stage: Stage, fraction: float = 0.0) -> None:
        """Returns once a client has shown it. A client that was once too slow is not awaited."""
        self.advance(stage, fraction)
        if not self.is_client_slow:
            count = self._news_count
            with trio.move_on_after(MAX_CALLBACK_S) as waiting:
                await self._until(lambda: self._news_shown >= count)
            self.is_client_slow = waiting.cancelled_caught

    async def wait_for(self, need: messages.Need, expected: type[Reply]) -> Reply:
        """Returns what a client brings, or raises the error that it reports."""
        self._need_count += 1
        self._need, self._answer = messages.JobNeeds(self._need_count, need), None
        self._announce_change()
        try:
            await self._until(lambda: self._answer is not None)
        finally:
            self._need = None
        assert self._answer
        return expect(self._answer, expected, "the client")

    def finish(self, result: Message) -> None:
        self._result = result
        self._announce_change()

    # The clients' side.

    async def next_news(self, seen: int) -> messages.Progressed:
        self._news_shown = max(self._news_shown, seen)
        self._announce_change()
        await self._until(lambda: self._news_count > seen)
        return messages.Progressed(list(self._news)[seen - self._news_count :], self._news_count)

    async def next_need_or_result(self, needs_seen: int) -> Message:
        while not self._result:
            if self._need and self._need.number > needs_seen:
                return self._need
            await self._changed.wait()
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
