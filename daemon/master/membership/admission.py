"""Which cluster this is: the master admits, refuses or adopts each data folder, its own too."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import trio

from cdcnet.base.errors import ClusterError, InputError
from cdcnet.daemon.master.membership.admission_rules import Claimants, Ruling
from cdcnet.daemon.node import Node
from cdcnet.daemon.store.store import new_id
from cdcnet.model.dataset import Membership
from cdcnet.net.hosts import MASTER
from cdcnet.proto.messages import Claim

_RECONSIDER_S = 1.0  # A commit can change a verdict too, and nothing announces that.


class Decision(NamedTuple):
    verdict: Ruling
    membership: Membership | None = None  # A worker that is admitted gets this.
    is_adopted: bool = False
    why: str = ""  # A worker that is refused gets this reason.


def _refusal(node: int, label: str, claim: Claim) -> str:
    newcomer = "" if node == MASTER else " The master may be the newcomer, if it was replaced."
    return (
        f"the data folder {claim.path} of {label} belongs to another cluster, and is left as it "
        f"is.{newcomer} If its datasets belong here, start that cdcnetd once with --adopt; if not, "
        "check its --data-dir, --peers and key"
    )


def _doubt(label: str, claim: Claim) -> str:
    return (
        f"the data folder {claim.path} of {label} was last used with another key or other hosts, "
        "and waits until more workers show that it belongs here; start them, or start that "
        "cdcnetd once with --adopt"
    )


def _is_adopted(claim: Claim, verdict: Ruling, evidence: Claimants) -> bool:
    """A folder that can be admitted as it is keeps its history, with or without --adopt."""
    is_given_up = verdict is Ruling.REFUSE or (verdict is Ruling.WAIT and evidence.is_gathered)
    return claim.may_adopt and is_given_up


def _union(*collections: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(set().union(*collections) - {""}))


class Admission:
    def __init__(self, node: Node, gathered_at: float) -> None:
        """By `gathered_at`, the workers that are up have connected."""
        self._node = node
        self._store = node.store
        self._setup = node.config.setup
        self._hosts = node.config.identity.hosts
        self._gathered_at = gathered_at
        self._claims: dict[int, Claim] = {}
        self._admitted: dict[int, Claim] = {}  # Their manifests may still be on the way.
        self._is_master_admitted = False
        self._changed = trio.Event()
        self._deciding = trio.Lock()

    async def judge(self, worker: int, claim: Claim) -> Decision:
        """Returns WAIT only once the workers have gathered.

        Raises InputError if the stranger is the master's own folder.
        """
        if self._claims.get(worker) is not claim:
            self._claims[worker] = claim
            self._announce_change()
        while True:
            changed = self._changed
            async with self._deciding:
                evidence = self._evidence()
                decision = await self._decide(worker, claim, evidence)
            if decision.verdict is not Ruling.WAIT or evidence.is_gathered:
                return decision
            with trio.move_on_at(self._gathered_at):
                await changed.wait()

    async def await_change(self) -> None:
        with trio.move_on_after(_RECONSIDER_S):
            await self._changed.wait()

    async def require_master(self) -> None:
        """Before a change that no worker may be there to see."""
        async with self._deciding:
            if not await self._admit_master(Claimants(self._setup, self._claims, is_gathered=True)):
                raise ClusterError(self._doubt_of_master())

    def _evidence(self) -> Claimants:
        return Claimants(self._setup, self._claims, trio.current_time() >= self._gathered_at)

    def _announce_change(self) -> None:
        self._changed.set()
        self._changed = trio.Event()

    def _doubt_of_master(self) -> str:
        return _doubt(self._hosts.label(MASTER), self._node.store_service.own_claim())

    async def _decide(self, worker: int, claim: Claim, evidence: Claimants) -> Decision:
        if not await self._admit_master(evidence):
            return Decision(Ruling.WAIT, why=self._doubt_of_master())
        verdict, label = self._verdict(worker, claim, evidence), self._hosts.label(worker)
        is_adopted = _is_adopted(claim, verdict, evidence)
        if verdict is not Ruling.ADMIT and not is_adopted:
            is_final = verdict is Ruling.REFUSE
            why = _refusal(worker, label, claim) if is_final else _doubt(label, claim)
            return Decision(verdict, why=why)
        await self._record(worker, None if is_adopted or not claim.ties else claim)
        membership = msgspec.structs.replace(
            self._store.membership, store=claim.membership.store, admitted=()
        )
        return Decision(Ruling.ADMIT, membership, is_adopted)

    def _verdict(self, worker: int, claim: Claim, evidence: Claimants) -> Ruling:
        if not claim.ties:
            return Ruling.ADMIT
        own, admitted = self._node.store_service.own_claim(), self._admitted.values()
        ties = {*own.ties, *own.membership.clusters}.union(*(one.ties for one in admitted))
        if not ties.isdisjoint(claim.ties):
            return evidence.judge_relative(claim, own.membership)
        unlearned = (one for one in admitted if not set(one.ties) <= set(own.ties))
        if own.has_datasets or any(one.has_datasets for one in unlearned):
            return evidence.judge_latecomer(worker, claim, own.membership, ties)
        return evidence.judge_founder(claim)

    async def _admit_master(self, evidence: Claimants) -> bool:
        """False while that is in doubt."""
        if self._is_master_admitted:
            return True
        own = self._node.store_service.own_claim()
        verdict = evidence.judge_master(own)
        if _is_adopted(own, verdict, evidence):
            await trio.to_thread.run_sync(self._store.change_cluster, self._new_cluster())
        elif verdict is Ruling.REFUSE:
            raise InputError(_refusal(MASTER, self._hosts.label(MASTER), own))
        elif verdict is Ruling.WAIT:
            return False
        else:
            await trio.to_thread.run_sync(self._store.admit, self._continued(own))
        self._is_master_admitted = True
        self._announce_change()
        return True

    def _new_cluster(self) -> Membership:
        setup, store = self._setup, self._store.membership.store
        return Membership(
            store, (new_id(),), setup.digest, (), setup.key, setup.hosts, (setup.digest,)
        )

    def _continued(self, own: Claim) -> Membership:
        """The master's membership under the present setup."""
        last, new = own.membership, self._new_cluster()
        is_same_setup = last.setup == new.setup
        if not (own.ties or is_same_setup):
            return new  # A folder that keeps nothing brings no history with it.
        return msgspec.structs.replace(
            new,
            clusters=last.clusters or new.clusters,
            known_setups=_union(new.known_setups, last.known_setups, [last.setup]),
            # No earlier master ran under a setup that is new, so no latecomer can be from one.
            admitted=last.admitted if is_same_setup or not last.setup else new.hosts[1:],
        )

    async def _record(self, worker: int, history: Claim | None) -> None:
        """`history` is the worker's claim, if its past is the cluster's too."""
        own = membership = self._store.membership
        admitted = {*own.admitted, self._setup.hosts[worker]}
        if history:
            last = history.membership
            if last.setup not in ("", *own.known_setups):
                admitted.update(self._setup.hosts[1:])  # The setup is new to this history too.
            membership = msgspec.structs.replace(
                own,
                clusters=_union(own.clusters, last.clusters),
                known_setups=_union(own.known_setups, last.known_setups, [last.setup]),
            )
            self._admitted[worker] = history
        in_order = tuple(address for address in self._setup.hosts if address in admitted)
        membership = msgspec.structs.replace(membership, admitted=in_order)
        if membership != own:
            await trio.to_thread.run_sync(self._store.admit, membership)
        self._announce_change()
