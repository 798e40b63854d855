"""Which jobs may use this worker. What a job leaves here goes when its lease ends."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import trio

from cdcnet.base.errors import NodeLostError
from cdcnet.base.machine import return_freed_memory
from cdcnet.daemon.store.replicas import job_of
from cdcnet.daemon.store.store import Store
from cdcnet.net.link import Link

log = logging.getLogger("cdcnet")


@dataclass
class _Lease:
    master: Link
    users: dict[trio.CancelScope, trio.Event] = field(default_factory=dict)
    kept: ExitStack = field(default_factory=ExitStack)


def _give_back_memory() -> None:
    """A failed attempt's buffers hang in reference cycles."""
    gc.collect()
    return_freed_memory()


class Leases:
    def __init__(self, store: Store, node: int, label: str) -> None:
        self._store = store
        self._node = node
        self._label = label
        self._leases: dict[str, _Lease] = {}

    @property
    def jobs(self) -> list[str]:
        return list(self._leases)

    def open(self, job: str, master: Link) -> None:
        self._leases[job] = _Lease(master)

    @contextmanager
    def use(self, folder: str) -> Iterator[None]:
        """Work in one of a job's folders. The end of the lease cancels it and waits for it."""
        lease, left = self._lease(folder), trio.Event()
        with trio.CancelScope() as scope:
            lease.users[scope] = left
            try:
                yield
                return
            finally:
                del lease.users[scope]
                left.set()
        raise self._error()

    def at_end(self, folder: str, release: Callable[[], object]) -> None:
        """Have this called, in a thread, once the job has stopped using this worker."""
        self._lease(folder).kept.callback(release)

    async def close(self, job: str) -> None:
        if lease := self._leases.pop(job, None):
            with trio.CancelScope(shield=True):
                users = list(lease.users.items())
                for scope, _ in users:
                    scope.cancel()
                for _, left in users:
                    await left.wait()
                await trio.to_thread.run_sync(self._clean_up, job, lease)

    def _clean_up(self, job: str, lease: _Lease) -> None:
        lease.kept.close()
        self._store.replicas.clear_scratch(job)
        _give_back_memory()

    async def close_all_of(self, master: Link) -> None:
        for job in [job for job, lease in self._leases.items() if lease.master is master]:
            log.warning("job %s: dropped, as the master is gone", job)
            await self.close(job)

    def _lease(self, folder: str) -> _Lease:
        if job_of(folder) not in self._leases:
            raise self._error()
        return self._leases[job_of(folder)]

    def _error(self) -> NodeLostError:
        return NodeLostError(f"{self._label} is no longer part of this job", self._node)
