"""All that a worker keeps for a while is in a scope, which ends when its last owner lets it go.

An owner is a link, another scope, or a deadline. So a master's link owns its jobs, and a job its
distributions. A client's link owns the input that it has had inspected, until a job does too.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, AsyncExitStack, ExitStack, contextmanager
from functools import partial
from typing import Any, Self, TypeVar

import trio

from cdcnet.base.errors import CdcError, NodeLostError
from cdcnet.model.fields import is_job_id, job_of
from cdcnet.net.link import Link

Kept = TypeVar("Kept")

_DEADLINE = "deadline"


class Scope:
    def __init__(self, name: str, gone: Callable[[], CdcError]) -> None:
        self.name = name
        self.owners: set[Hashable] = set()
        self.kept: dict[Hashable, Any] = {}
        self.is_ending = False
        self.is_interrupted = True  # Its owner has gone, and not said that the work is over.
        self.ended = trio.Event()
        self.undo = AsyncExitStack()
        self._gone = gone
        self._users: dict[trio.CancelScope, trio.Event] = {}
        self._making = trio.Lock()

    @contextmanager
    def use(self) -> Iterator[Self]:
        """The end of the scope cancels this block, and waits for it."""
        if not self.is_ending:
            with trio.CancelScope() as block:
                self._users[block] = trio.Event()
                try:
                    yield self
                    return
                finally:
                    self._users.pop(block).set()
        raise self._gone()

    def at_end(self, release: Callable[[], object]) -> None:
        """Have this called, in a thread, once nothing uses the scope."""
        self.undo.push_async_callback(trio.to_thread.run_sync, release)

    async def keep(self, key: Hashable, opener: Callable[[], AbstractContextManager[Kept]]) -> Kept:
        """What `opener` gives. It is called once, in a thread."""

        def make() -> None:
            self.kept[key] = stack.enter_context(opener())

        with self.use():
            async with self._making:
                if key not in self.kept:
                    self.at_end((stack := ExitStack()).close)
                    await trio.to_thread.run_sync(make)
        kept: Kept = self.kept[key]
        return kept

    async def stop_users(self) -> None:
        users = list(self._users.items())
        for block, _ in users:
            block.cancel()
        for _, left in users:
            await left.wait()


class Scopes:
    """Only the event loop's thread may call it."""

    def __init__(self, label: str, node: int) -> None:
        self.gone = partial(NodeLostError, f"{label} is no longer part of this job", node)
        self._scopes: dict[str, Scope] = {}
        self.nursery: trio.Nursery  # The worker lends one, for tasks that outlast their call.

    @property
    def jobs(self) -> list[str]:
        return [name for name in self._scopes if is_job_id(name) and self.find(name)]

    def find(self, name: str) -> Scope | None:
        scope = self._scopes.get(name)
        return scope if scope and not scope.is_ending else None

    def job(self, folder: str) -> Scope:
        """That of the job whose id or folder this is."""
        if not (scope := self.find(job_of(folder))):
            raise self.gone()
        return scope

    async def open(self, name: str, owner: Link | Scope) -> Scope:
        """It is made unless it exists. A deadline has only waited for another owner."""
        while (earlier := self._scopes.get(name)) and earlier.is_ending:
            await earlier.ended.wait()
        # Calls that arrive together start in any order. If this one has been abandoned, the call
        # that ends the scope may have been served already, and nothing would ever do so again.
        await trio.lowlevel.checkpoint_if_cancelled()
        if owner.is_ending if isinstance(owner, Scope) else owner.closed.is_set():
            raise self.gone()
        scope = self._scopes.setdefault(name, Scope(name, self.gone))
        scope.owners = scope.owners - {_DEADLINE} | {owner}
        return scope

    def hold_for(self, scope: Scope, seconds: float) -> None:
        async def expire() -> None:
            with trio.move_on_after(seconds):
                await scope.ended.wait()
            await self.release(_DEADLINE, scope)

        scope.owners.add(_DEADLINE)
        self.nursery.start_soon(expire)

    async def release(self, owner: Hashable, only: Scope | None = None) -> None:
        for scope in [only] if only else list(self._scopes.values()):
            if owner in scope.owners:
                scope.owners.remove(owner)
                if not scope.owners:
                    await self._end(scope)

    async def end(self, name: str, is_interrupted: bool = True) -> None:
        if scope := self._scopes.get(name):
            scope.is_interrupted = is_interrupted
            await self._end(scope)

    async def _end(self, scope: Scope) -> None:
        if scope.is_ending:
            return await scope.ended.wait()
        scope.is_ending = True
        try:
            with trio.CancelScope(shield=True):
                async with scope.undo:
                    await scope.stop_users()
                    await self.release(scope)
        finally:
            scope.kept.clear()
            self._scopes.pop(scope.name).ended.set()
