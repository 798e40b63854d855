"""What shows that a data folder belongs to this cluster.

Folders of one cluster are related: they share its id, or a version of some manifest. That does not
depend on the key or the addresses, so both may change. But a folder that is carried off to another
cluster keeps its id too, so each folder also remembers the key and the hosts of its last use.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from cdcnet.daemon.config import Setup
from cdcnet.model.dataset import Membership
from cdcnet.proto.messages import Claim
from cdcnet.proto.stored import store_1


class Ruling(Enum):
    ADMIT = auto()
    REFUSE = auto()
    WAIT = auto()  # Workers that have not come yet could still settle it.


def _are_related(one: Claim, other: Claim) -> bool:
    return not set(one.ties).isdisjoint(other.ties)


def _is_most(count: int, total: int) -> bool:
    return 2 * count > total


def _former_workers(folder: Membership) -> tuple[str, ...]:
    """Returns a folder's workers. Before store version 3, only the master recorded them."""
    return folder.hosts[1:] or folder.admitted


def _is_from_store_1(folder: Membership) -> bool:
    """It has no record of its last use, and is given the present setup when it is opened."""
    return bool(folder.setup and not folder.clusters)


@dataclass(frozen=True)
class Claimants:
    setup: Setup
    claims: Mapping[int, Claim]  # Each worker that has come has a claim.
    is_gathered: bool  # The workers that are up have had the time to come.

    def judge_master(self, own: Claim) -> Ruling:
        """Whether the master's own folder continues its cluster under the present setup."""
        last = own.membership
        if not own.ties or self._was_here(last):
            return Ruling.ADMIT
        related = [claim.membership for claim in self._related_to(own)]
        vouching = [one for one in related if not last.hosts or last.setup in one.known_setups]
        if any(map(self._was_here, vouching)):
            return Ruling.ADMIT
        if not (vouching or self._has_heard_enough()):
            return Ruling.WAIT
        strangers = (one for one in self.claims.values() if one.ties and not _are_related(own, one))
        if not related and any(self._was_here(claim.membership) for claim in strangers):
            return Ruling.REFUSE
        is_same_master = last.key == self.setup.key and last.hosts[:1] == self.setup.hosts[:1]
        former_nodes = 1 + len(_former_workers(last) or self.setup.hosts[1:])
        has_moved = _is_most(1 + len(vouching), former_nodes)
        if is_same_master or self._keeps_most_workers(last) or has_moved:
            return Ruling.ADMIT
        return Ruling.WAIT if self._absent() else Ruling.REFUSE

    def judge_relative(self, claim: Claim, cluster: Membership) -> Ruling:
        """A folder that is related to this cluster may have served a copy of it elsewhere."""
        last = claim.membership
        if not last.hosts or last.setup in cluster.known_setups or self._is_edit_of(last):
            return Ruling.ADMIT
        return Ruling.REFUSE if self._has_heard_enough() else Ruling.WAIT

    def judge_latecomer(
        self, worker: int, claim: Claim, cluster: Membership, ties: Iterable[str]
    ) -> Ruling:
        """An unrelated folder may have been away while an empty master founded the cluster anew."""
        last = claim.membership
        is_place_free = self.setup.hosts[worker] not in cluster.admitted
        is_upgrading = any(map(store_1.is_migrated_run, ties))
        was_here = is_upgrading if _is_from_store_1(last) else self._was_here(last)
        return Ruling.ADMIT if was_here and is_place_free else Ruling.REFUSE

    def judge_founder(self, claim: Claim) -> Ruling:
        """Whether a cluster that holds nothing is the one that this folder knows, in a new form."""
        last = claim.membership
        if self._was_here(last) and not _is_from_store_1(last):
            return Ruling.ADMIT
        # With another key and other hosts, nothing but the folders themselves would be the same.
        is_recognisable = (
            not last.hosts or last.key == self.setup.key or self._keeps_most_workers(last)
        )
        related = len(self._related_to(claim))
        workers = max(len(_former_workers(last)), len(self.setup.hosts) - 1)
        if is_recognisable and _is_most(related, workers):
            return Ruling.ADMIT
        if not self._has_heard_enough():
            return Ruling.WAIT
        if self._is_edit_of(last):
            return Ruling.ADMIT
        may_become_most = is_recognisable and _is_most(related + self._absent(), workers)
        return Ruling.WAIT if may_become_most else Ruling.REFUSE

    def _was_here(self, folder: Membership) -> bool:
        return folder.setup == self.setup.digest

    def _keeps_most_workers(self, folder: Membership) -> bool:
        former = _former_workers(folder)
        return _is_most(len(set(former) & set(self.setup.hosts)), len(former))

    def _is_edit_of(self, folder: Membership) -> bool:
        """Whether the present setup is the folder's last, with a few lines of its hosts changed."""
        return folder.key == self.setup.key and self._keeps_most_workers(folder)

    def _related_to(self, claim: Claim) -> list[Claim]:
        return [other for other in self.claims.values() if _are_related(claim, other)]

    def _absent(self) -> int:
        return len(self.setup.hosts) - 1 - len(self.claims)

    def _has_heard_enough(self) -> bool:
        return self.is_gathered or not self._absent()
