"""Which cluster this is, and whose data folders belong to it.

Folders of one cluster share its id, or a version of some manifest. Neither depends on the key or
the addresses, so both may change.
"""

from collections.abc import Sequence

import msgspec
import trio

from cdcnet.base.errors import InputError
from cdcnet.daemon.node import Node
from cdcnet.daemon.store.store import new_id
from cdcnet.net.hosts import MASTER
from cdcnet.proto.messages import Claim
from cdcnet.specs.dataset import Membership


def refusal(label: str, claim: Claim) -> str:
    return (
        f"the data folder {claim.path} of {label} belongs to another cluster, and is left as it "
        "is; give --data-dir this node's own folder, or an empty one"
    )


def _are_related(one: Claim, other: Claim) -> bool:
    return not set(one.ties).isdisjoint(other.ties)


class Admission:
    def __init__(self, node: Node, gathered_at: float) -> None:
        """By `gathered_at`, the workers that are up have connected."""
        self._node = node
        self._store = node.store
        self._setup = node.config.setup
        self._addresses = node.config.identity.hosts.addresses
        self._gathered_at = gathered_at
        self._claims: dict[int, Claim] = {}
        self._claimed = trio.Event()
        self._deciding = trio.Lock()
        self._ties: set[str] = set()  # of the workers admitted so far, whose manifests are to come

    async def judge(self, worker: int, claim: Claim) -> Membership | None:
        """What the worker's folder is to know of itself, or None if it is a stranger's.

        Raises InputError if the stranger is the master's own folder.
        """
        self._claims[worker] = claim
        self._claimed.set()
        self._claimed = trio.Event()
        with trio.move_on_at(self._gathered_at):
            while not (self._is_settled() or self._can_settle()):
                await self._claimed.wait()
        async with self._deciding:
            await self._settle()
            if not self._belongs(worker, claim):
                return None
            self._ties.update(claim.ties)
            await self._record(claim, self._addresses[worker])
            return Membership(claim.membership.store, self._store.membership.clusters, self._setup)

    async def settle_alone(self) -> None:
        """Before a change that no worker may be there to see."""
        async with self._deciding:
            await self._settle()

    def _is_settled(self) -> bool:
        """A cluster that keeps nothing stays open to the folders of workers yet to come."""
        own = self._store.membership
        has_had_all = set(self._addresses[1:]) <= set(own.admitted)
        return own.setup == self._setup and bool(self._store.ties() or self._ties or has_had_all)

    def _can_settle(self) -> bool:
        own = self._node.custody.claim()
        return len(self._claims) == len(self._addresses) - 1 or any(
            _are_related(own, claim) if own.ties else claim.ties and self._was_here(claim)
            for claim in self._claims.values()
        )

    def _was_here(self, claim: Claim) -> bool:
        return claim.membership.setup == self._setup

    async def _settle(self) -> None:
        own = self._node.custody.claim()
        if not self._is_settled() and (chosen := self._vote([own, *self._claims.values()])):
            if own.ties and not _are_related(own, chosen):
                raise InputError(refusal(self._node.config.identity.hosts.label(MASTER), own))
            self._ties.update(chosen.ties)
            await self._record(chosen)
        await self._record(own)

    def _vote(self, claims: Sequence[Claim]) -> Claim | None:
        """A folder that was last used with this key and hosts list, else one of the most."""

        def support(claim: Claim) -> tuple[bool, int]:
            return self._was_here(claim), sum(_are_related(claim, other) for other in claims)

        return max((claim for claim in claims if claim.ties), key=support, default=None)

    def _belongs(self, worker: int, claim: Claim) -> bool:
        own = self._store.membership
        if not claim.ties or self._ties.union(self._store.ties(), own.clusters) & set(claim.ties):
            return True
        # It was away while an empty master founded the cluster again, and its place is still free.
        return self._was_here(claim) and self._addresses[worker] not in own.admitted

    async def _record(self, claim: Claim, address: str | None = None) -> None:
        own = self._store.membership
        clusters, admitted = set(own.clusters), {*own.admitted, address}
        # A folder that keeps nothing brings no history with it, not even the master's.
        if not self._store.ties() and own.setup != self._setup:
            clusters, admitted = set(), {address}
        if claim.ties:
            clusters.update(claim.membership.clusters)
        membership = msgspec.structs.replace(
            own,
            clusters=tuple(sorted(clusters)) or (new_id(),),
            setup=self._setup,
            admitted=tuple(known for known in self._addresses if known in admitted),
        )
        if membership != own:
            await trio.to_thread.run_sync(self._store.admit, membership)
