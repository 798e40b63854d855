"""A session that lasts while its owner does other work, as a reader's does between batches."""

import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress

import trio

from cdcnet.base.errors import CdcError, ClusterError, first_error
from cdcnet.client.blocking import Result, join_fully
from cdcnet.client.session import Session
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import MASTER
from cdcnet.net.link import Link

_FIRST_REDIAL_S, _LAST_REDIAL_S = 0.2, 2.0


def _closed() -> ClusterError:
    return ClusterError("this reader is closed", "ask the cluster for another")


class BackgroundSession:
    """Its thread keeps the links alive. It must be closed, or the cluster keeps what it holds."""

    def __init__(self, identity: Identity) -> None:
        self._pid = os.getpid()
        self._started: Future[tuple[trio.lowlevel.TrioToken, trio.Nursery, Session]] = Future()
        self._thread = threading.Thread(
            target=trio.run, args=(self._run, identity), name="cdcnet", daemon=True
        )
        self._thread.start()
        self._token, self._nursery, self._session = self._started.result()

    async def _run(self, identity: Identity) -> None:
        async with trio.open_nursery() as nursery:
            session = Session(identity, nursery)
            self._started.set_result((trio.lowlevel.current_trio_token(), nursery, session))
            await trio.sleep_forever()

    @property
    def is_inherited(self) -> bool:
        """Whether this process is a fork, which has no thread to finish what was asked."""
        return os.getpid() != self._pid

    def require_own(self) -> None:
        if self.is_inherited:
            raise ClusterError("this reader belongs to the process that made it", "make one here")

    def submit(self, work: Callable[[Session], Awaitable[Result]]) -> Future[Result]:
        self.require_own()
        result: Future[Result] = Future()

        async def run() -> None:
            try:
                with first_error():
                    result.set_result(await work(self._session))
            except Exception as error:
                result.set_exception(error)
            finally:
                if not result.done():
                    result.set_exception(_closed())

        def start() -> None:
            if self._nursery.cancel_scope.cancel_called:
                result.set_exception(_closed())
            else:
                self._nursery.start_soon(run)

        try:
            self._token.run_sync_soon(start)
        except trio.RunFinishedError:
            raise _closed() from None
        return result

    def call(self, work: Callable[[Session], Awaitable[Result]]) -> Result:
        return self.submit(work).result()

    def on_each_new_master(self, work: Callable[[Link], Awaitable[object]]) -> None:
        """A master forgets what a link held when that is lost. `work` asks for it again."""

        async def follow(session: Session) -> None:
            master, pause_s = await session.link(MASTER), _FIRST_REDIAL_S
            while session.identity.master_may_restart:
                await master.closed.wait()
                await trio.sleep(pause_s)
                pause_s = min(1.5 * pause_s, _LAST_REDIAL_S)
                with suppress(CdcError):  # If the reader needs the master, it will say so.
                    master, pause_s = await session.link(MASTER), _FIRST_REDIAL_S
                    await work(master)

        self.submit(follow)

    def close(self, waits: bool = True) -> None:
        """A finalizer must not wait, as it may run in this very thread."""
        if not self.is_inherited:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._nursery.cancel_scope.cancel)
            if waits and threading.current_thread() is not self._thread:
                join_fully(self._thread)
