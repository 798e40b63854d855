"""The members that are connected, and why the other workers are not."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import msgspec
import trio

from cdcnet.base.errors import CdcError
from cdcnet.base.limits import MIN_MEMORY_BYTES
from cdcnet.daemon.master.membership.admission import Admission
from cdcnet.daemon.master.membership.admission_rules import Ruling
from cdcnet.daemon.master.membership.member import UNANSWERED, Member
from cdcnet.daemon.node import Node
from cdcnet.daemon.store.store import new_id
from cdcnet.model.dataset import Membership, Slot
from cdcnet.net.hosts import MASTER
from cdcnet.net.link import Link
from cdcnet.net.stream import is_local
from cdcnet.proto import messages, services

Welcome = Callable[[Member], Awaitable[None]]

REJOIN_S = 1.2  # a little over the longest pause between a node's attempts to connect
_GATHER_S = 5.0  # after the master starts, for the workers to connect

log = logging.getLogger("cdcnet")


class WorkerRegistry:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.hosts = node.config.identity.hosts
        self.timeout_s = node.config.identity.timeout_s
        self._gathered_at = trio.current_time() + _GATHER_S
        self.admission = Admission(node, self._gathered_at)
        self._master = self._member(
            MASTER, node.store_service, node.store_service.picking, node.store.membership.store
        )
        self._workers: dict[int, tuple[Link, Member]] = {}
        self.refusals: dict[int, str] = {}
        self._store_ids: dict[Link, str] = {}  # Every admitted worker has one, also while it joins.
        self._joining = 0
        self._changed = trio.Event()

    @property
    def links(self) -> dict[int, Link]:
        workers = sorted(self._workers.items())
        return {node: link for node, (link, _) in workers if not link.closed.is_set()}

    @property
    def members(self) -> dict[int, Member]:
        """The master too."""
        return {MASTER: self._master} | {node: self._workers[node][1] for node in self.links}

    @property
    def least_memory_bytes(self) -> int:
        """The smallest --memory among the workers."""
        sizes = (self._workers[node][1].memory_bytes for node in self.links)
        return max(min(sizes, default=0), MIN_MEMORY_BYTES)

    def nodes_beside(self, client: Link) -> list[int]:
        """The nodes on a client's host. Their connections come from the same address as its own."""
        address = client.stream.peer_address
        workers = [node for node, one in self.links.items() if one.stream.peer_address == address]
        return workers + [MASTER] * is_local(client.stream)

    def absent(self) -> dict[int, str]:
        """The reason for each."""
        present = self.links
        return {
            node: self.refusals.get(node) or self._node.mesh.why_down(node)
            for node in self.hosts.workers
            if node not in present
        }

    def describe_absence(self) -> str:
        """The start of a sentence for users. It is empty if all the workers are there."""
        down = len(self.absent())
        return f"{down} of {len(self.hosts.workers)} workers are down" if down else ""

    async def await_workers(self, patience_s: float) -> None:
        deadline = max(self._gathered_at, trio.current_time() + patience_s)
        with trio.move_on_at(deadline):
            while self.absent():
                await self._changed.wait()
        # Workers that have come get this long to show what they have.
        with trio.move_on_after(self.timeout_s):
            while self._joining:
                await self._changed.wait()

    async def join(self, link: Link, welcome: Welcome) -> None:
        """Admit a worker or refuse it. Jobs get it once `welcome` has returned."""
        with self._awaited():
            try:
                claim = await link.worker.claim()
            except CdcError as error:
                link.close(str(error))
                return
            verdict = await self._consider(link, claim, welcome)
        # This may last until an operator acts, so jobs do not wait for it.
        while verdict is Ruling.WAIT:
            await self.admission.await_change()
            if link.closed.is_set():
                return
            with self._awaited():
                verdict = await self._consider(link, claim, welcome)

    @contextmanager
    def _awaited(self) -> Iterator[None]:
        self._joining += 1
        try:
            yield
        finally:
            self._joining -= 1
            self._changed.set()
            self._changed = trio.Event()

    async def _consider(self, link: Link, claim: messages.Claim, welcome: Welcome) -> Ruling:
        verdict, membership, is_adopted, why = await self.admission.judge(link.node, claim)
        if not membership:
            if self.refusals.get(link.node) != why:
                log.error("%s", why)
            self.refusals[link.node] = why
            if verdict is Ruling.REFUSE:
                link.worker.refuse(why)
        elif member := await self._admit(link, membership, is_adopted):
            member.memory_bytes = claim.memory_bytes
            await welcome(member)
            if not link.closed.is_set():
                self._workers[link.node] = link, member
        return verdict

    async def _admit(self, link: Link, membership: Membership, is_adopted: bool) -> Member | None:
        self.refusals.pop(link.node, None)
        self._store_ids = {
            other: store for other, store in self._store_ids.items() if not other.closed.is_set()
        }
        if membership.store in (self._master.slot.store, *self._store_ids.values()):
            log.warning("%s has a copy of another node's data folder; renaming it", link.label)
            membership = msgspec.structs.replace(membership, store=new_id())
        self._store_ids[link] = membership.store
        member = self._member(link.node, link.worker, link.worker, membership.store)
        answer = await member.ask(lambda store: store.admit(membership, is_adopted))
        if is_adopted and answer is UNANSWERED:
            link.close("its data folder could not be adopted; see its log")
            return None
        return member

    def _member(
        self, node: int, store: services.Keeping, picking: services.Picking, store_id: str
    ) -> Member:
        slot = Slot(store_id, self.hosts.addresses[node])
        patience_s = self._node.store_service.patience_s
        return Member(node, self.hosts.label(node), store, picking, slot, patience_s)
