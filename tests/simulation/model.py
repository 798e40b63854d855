"""What the cluster has acknowledged, and so what it may and must still have."""

from collections import defaultdict
from dataclasses import dataclass, field

REMOVED = None


@dataclass
class _Name:
    acknowledged: set = field(default_factory=lambda: {REMOVED})  # one of these
    copies: int = 0
    lost_disks: int = 0  # since then
    unsettled: set = field(default_factory=set)  # of later changes that got no answer
    ever: set = field(default_factory=set)


class Model:
    def __init__(self):
        self._names = defaultdict(_Name)
        # A master that has lost what it knew may serve an earlier version until all are back.
        self.may_have_forgotten = False

    def possible(self, name):
        known = self._names[name]
        earlier = known.ever if self.may_have_forgotten else set()
        return known.acknowledged | known.unsettled | earlier

    def sure_copies(self, name):
        known = self._names[name]
        return 0 if known.unsettled or self.may_have_forgotten else known.copies - known.lost_disks

    def ask(self, name, values):
        self._names[name].unsettled |= values
        self._names[name].ever |= values

    def allow(self, name, value):
        """It may turn up beside the name, from another cluster."""
        self._names[name].ever.add(value)

    def acknowledge(self, name, values, copies, lost_disks=0):
        self._names[name] = _Name(values, copies, lost_disks, set(), self._names[name].ever)

    def lose_disk(self):
        for known in self._names.values():
            known.lost_disks += 1

    def check(self, name, value, rivals, is_unreadable):
        """With all nodes up: `value` is what the name has, and `rivals` what was kept beside it."""
        known = self._names[name]
        assert is_unreadable or value in self.possible(name) | {REMOVED}, f"{name} is wrong"
        assert all(rival in known.ever for rival in rivals), f"a rival of {name} is wrong"
        assert self.may_have_forgotten or not rivals, f"{name} has a rival for no reason"
        # A change with no answer may have happened, with as little as one copy.
        copies = min(known.copies, 1) if known.unsettled else known.copies
        if REMOVED not in known.acknowledged and known.lost_disks < copies:
            kept = {*rivals} if is_unreadable else {value, *rivals}
            assert kept & (known.acknowledged | known.unsettled), f"{name} is lost"
