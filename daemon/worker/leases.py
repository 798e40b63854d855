"""Which jobs may use this worker. What a job leaves here goes when its lease ends."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import trio

from cdcnet.base.errors import NodeLostError
from cdcnet.base.machine import return_freed_memory
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.priority import SmallJobsFirst
from cdcnet.net.link import Link
from cdcnet.specs.fields import job_of

log = logging.getLogger("cdcnet")


@dataclass
class _Lease:
    master: Link
    users: dict[trio.CancelScope, trio.Event] = field(default_factory=dict)
    kept: ExitStack = field(default_factory=ExitStack)
    closed: trio.Event = field(default_factory=trio.Event)


async def _stop_users(lease: _Lease) -> None:
    users = list(lease.users.items())
    for scope, _ in users:
        scope.cancel()
    for _, left in users:
        await left.wait()


def _give_back_memory(is_idle: bool) -> None:
    """A failed attempt's buffers hang in reference cycles."""
    gc.collect()
    if is_idle:  # Another job would only have to fetch the same pages again.
        return_freed_memory()


class Leases:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._leases: dict[str, _Lease] = {}
        self._closing: dict[str, _Lease] = {}
        self._priority = SmallJobsFirst()

    @property
    def jobs(self) -> list[str]:
        return list(self._leases)

    async def open(self, job: str, master: Link, is_small: bool) -> None:
        """A job that a restarted master resumes may still have the lease of the one before."""
        while job in self._leases or job in self._closing:
            await self.close(job, is_interrupted=True)
        # Calls that arrive together start in any order. If the master has abandoned this one, its
        # request to close may have been served already, and nothing would ever end the lease.
        await trio.lowlevel.checkpoint_if_cancelled()
        self._leases[job] = _Lease(master)
        self._node.traffic.open(job)
        if is_small:
            self._priority.begin(job)

    def checkpoint(self, folder: str) -> None:
        """A job's threads call it now and then. It may pause, and raises if they are cancelled."""
        trio.from_thread.check_cancelled()
        self._priority.give_way(job_of(folder))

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

    async def close(self, job: str, is_interrupted: bool) -> None:
        if job in self._closing:
            await self._closing[job].closed.wait()
        elif lease := self._leases.pop(job, None):
            self._closing[job] = lease
            try:
                with trio.CancelScope(shield=True):
                    await _stop_users(lease)
                    await trio.to_thread.run_sync(self._clean_up, job, lease, is_interrupted)
            finally:
                self._node.traffic.close(job)
                self._priority.end(job)
                self._closing.pop(job).closed.set()

    def _clean_up(self, job: str, lease: _Lease, is_interrupted: bool) -> None:
        lease.kept.close()
        self._node.store.replicas.clear_scratch(job, is_interrupted)
        _give_back_memory(is_idle=not self._leases)

    async def close_all_of(self, master: Link) -> None:
        for job, lease in list(self._leases.items()):
            if lease.master is master and self._leases.get(job) is lease:
                log.warning("job %s: dropped, as the master is gone", job)
                await self.close(job, is_interrupted=True)

    def _lease(self, folder: str) -> _Lease:
        if job_of(folder) not in self._leases:
            raise self._error()
        return self._leases[job_of(folder)]

    def _error(self) -> NodeLostError:
        config = self._node.config
        return NodeLostError(f"{config.label} is no longer part of this job", config.identity.node)
