"""The workers of one job. A worker that is given up on stays out until the next job."""

import logging
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import trio

from cdcnet.base.errors import CdcError, ClusterError, NodeLostError, first_error
from cdcnet.net.link import Link, Reply
from cdcnet.proto import messages
from cdcnet.proto.messages import Message

Result = TypeVar("Result")

_CLOSE_TIMEOUT_S = 20

log = logging.getLogger("cdcnet")


class Crew:
    def __init__(self, job: str, links: Mapping[int, Link], absent: Mapping[int, str]) -> None:
        self.job = job
        self.links = dict(sorted(links.items()))
        self.lost = dict(absent)  # the reason for each
        self.facts: dict[int, messages.Opened] = {}
        self.notes: list[str] = []
        self._accusations: Counter[int] = Counter()

    @property
    def nodes(self) -> list[int]:
        return list(self.links)

    def note(self, text: str) -> None:
        if text not in self.notes:
            log.warning("job %s: %s", self.job, text)
            self.notes.append(text)

    def all_notes(self) -> list[str]:
        return [f"{why}; went on without it" for why in self.lost.values()] + self.notes

    async def ask(
        self,
        request: Callable[[int], Message],
        expected: type[Reply],
        nodes: Iterable[int] | None = None,
    ) -> dict[int, Reply]:
        """Call all at once. The first failure cancels the other calls."""
        replies: dict[int, Reply] = {}
        asked = self.nodes if nodes is None else list(nodes)

        async def ask_one(node: int) -> None:
            replies[node] = await self.links[node].call(request(node), expected)

        with first_error():
            async with trio.open_nursery() as nursery:
                for node in asked:
                    nursery.start_soon(ask_one, node)
        return {node: replies[node] for node in asked}

    async def persist(self, step: Callable[[], Awaitable[Result]]) -> Result:
        """Run a step again, on the survivors, each time that it loses a worker."""
        while True:
            if not self.links:
                raise ClusterError(f"no worker is left: {'; '.join(list(self.lost.values())[:4])}")
            try:
                return await step()
            except NodeLostError as error:
                if error.node not in self.links and error.node not in self.lost:
                    raise
                self._absorb(error)

    def _absorb(self, error: NodeLostError) -> None:
        """Drop the workers that the master has lost, or one that others report a second time."""
        log.warning("job %s: %s", self.job, error)
        gone = {node: str(link.lost()) for node, link in self.links.items() if link.closed.is_set()}
        if not gone:
            self._accusations[error.node] += 1
            if self._accusations[error.node] > 1:
                if error.node not in self.links:
                    raise error
                gone[error.node] = str(error)
        for node, why in gone.items():
            self.lost[node] = why
            del self.links[node]

    @asynccontextmanager
    async def engaged(self) -> AsyncIterator[None]:
        """Lease the workers. When this ends, they have removed the job's files."""

        async def open_one(node: int) -> None:
            with suppress(NodeLostError):
                self.facts[node] = await self.links[node].call(
                    messages.OpenJob(self.job), messages.Opened
                )

        async def close_one(link: Link) -> None:
            with suppress(CdcError):
                await link.call(messages.CloseJob(self.job), messages.Done)

        engaged = list(self.links.values())
        try:
            async with trio.open_nursery() as nursery:
                for node in self.links:
                    nursery.start_soon(open_one, node)
            for node in set(self.links) - set(self.facts):
                self.lost[node] = str(self.links.pop(node).lost())
            yield
        finally:
            with trio.move_on_after(_CLOSE_TIMEOUT_S, shield=True):
                async with trio.open_nursery() as nursery:
                    for link in engaged:
                        nursery.start_soon(close_one, link)
