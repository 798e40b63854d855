"""A worker writes the file or folder of a detached job, as its client would have."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import trio

from cdcnet.base.storage import Storage
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.sinks.shared import SharedSink, can_write_beside
from cdcnet.specs.job import Packed, unpack

Result = TypeVar("Result")


def _sink(packed: Packed) -> SharedSink:
    return unpack(packed, [SharedSink], "shared sink")


async def _in_thread(work: Callable[[], Result]) -> Result:
    """A job that is cancelled does not wait for it. Removing the staging folder ends it."""
    return await trio.to_thread.run_sync(work, abandon_on_cancel=True)


class Outputs:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        # An order may come again from a later master while the first is still being carried out.
        self._renaming = trio.Lock()
        self.handlers: dict[type[Message], Handler] = {
            messages.CheckOutput: self._check,
            messages.StageOutput: self._stage,
            messages.AssembleOutput: self._assemble,
            messages.InstallOutput: self._install,
            messages.ClearOutput: self._clear,
        }

    async def _check(self, link: Link, request: messages.CheckOutput) -> Message:
        check = partial(can_write_beside, self._storage, request.folder)
        return messages.Answer(await _in_thread(check))

    async def _stage(self, link: Link, request: messages.StageOutput) -> None:
        await self._in_turn(partial(_sink(request.sink).stage, self._storage))

    async def _assemble(self, link: Link, request: messages.AssembleOutput) -> Message:
        assemble = partial(_sink(request.sink).assemble, self._storage, request)
        return messages.Assembled(await _in_thread(assemble))

    async def _install(self, link: Link, request: messages.InstallOutput) -> None:
        await self._in_turn(partial(_sink(request.sink).install, self._storage, request))

    async def _clear(self, link: Link, request: messages.ClearOutput) -> None:
        await self._in_turn(partial(_sink(request.sink).clear, self._storage))

    async def _in_turn(self, work: Callable[[], None]) -> None:
        async with self._renaming:
            await trio.to_thread.run_sync(work)
