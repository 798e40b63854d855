"""The one model that every scheme is an instance of."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import gcd

import numpy as np

from cdcnet.base.arrays import Flags, Ints, first
from cdcnet.base.errors import InputError
from cdcnet.model.design import NOBODY

HELD = -1
_MOST_TOTAL = 1 << 53  # This bounds the sum of the weights, and that of the shares.


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Who holds each file, and which group brings each worker the IVs that it lacks.

    `routes[n, k]` is the group through which worker k gets its IV of file n, or -1 if k holds n.
    `members[g]` lists group g's workers in rising order, padded with -1.
    `weights` (of files) and `shares` (of workers) are positive integers; only their ratios count.
    """

    routes: Ints
    members: Ints
    weights: Ints
    shares: Ints

    @classmethod
    def from_lists(
        cls,
        workers: int,
        holders: Sequence[Iterable[int]],
        groups: Sequence[Mapping[int, Iterable[int]]],
        *,
        weights: Sequence[int] | None = None,
        shares: Sequence[int] | None = None,
    ) -> "Design":
        """`holders[n]` are file n's workers. A group maps each member to the files that it gets."""
        unset = -2
        routes = np.full((len(holders), workers), unset, np.int64)
        members = np.full((len(groups), max(map(len, groups), default=2)), NOBODY, np.int64)

        def route(file: int, worker: int, group: int) -> None:
            if not (0 <= file < len(holders) and 0 <= worker < workers):
                raise InputError(f"the design has no file {file} or no worker {worker}")
            if routes[file, worker] != unset:
                raise InputError(f"worker {worker} gets file {file} twice", "name it once")
            routes[file, worker] = group

        for file, file_holders in enumerate(holders):
            for worker in file_holders:
                route(file, worker, HELD)
        for group, deliveries in enumerate(groups):
            members[group, : len(deliveries)] = sorted(deliveries)
            for worker, files in deliveries.items():
                for file in files:
                    route(file, worker, group)
        if (cell := first(routes.ravel() == unset)) is not None:
            file, worker = divmod(cell, workers)
            raise InputError(
                f"worker {worker} never gets its IV of file {file}", "add it to a group"
            )
        design = cls(
            routes,
            members,
            np.array([1] * len(holders) if weights is None else weights),
            np.array([1] * workers if shares is None else shares),
        )
        design.check()
        return design

    def __repr__(self) -> str:
        size = f"K = {self.workers}, N = {self.files:,}, G = {self.groups:,}"
        return f"<Design: {size}, L = {float(self.load):.4g}>"

    @property
    def workers(self) -> int:
        return len(self.shares)

    @property
    def files(self) -> int:
        return len(self.weights)

    @property
    def groups(self) -> int:
        return len(self.members)

    @cached_property
    def holds(self) -> Flags:
        """`holds[n, k]`: worker k holds file n."""
        return np.asarray(self.routes == HELD)

    @cached_property
    def first_holders(self) -> Ints:
        return first_holders(self.holds)

    @cached_property
    def load(self) -> Fraction:
        """The bytes of all messages over those of all IVs, counted message by message."""
        receivers = (self.members != NOBODY).sum(axis=1) - 1
        sent = message_sizes(self, value_sizes(self)).sum(axis=1)
        total = sum(Fraction(int(sent[receivers == n].sum()), int(n)) for n in np.unique(receivers))
        return Fraction(total, int(self.weights.sum()) * int(self.shares.sum()))

    def check(self) -> None:
        """Raise InputError unless every worker can decode every IV that it lacks."""
        self._check_shapes()
        if (file := first(self.holds.sum(axis=1) == 0)) is not None:
            raise InputError(f"file {file} has no holder")
        files, workers = np.nonzero(~self.holds)
        members = self.members[self.routes[files, workers]]
        is_receiver = members == workers[:, None]
        if (row := first(~is_receiver.any(axis=1))) is not None:
            raise InputError(f"worker {workers[row]} gets file {files[row]} outside its groups")
        able = self.holds[files[:, None], members] | is_receiver | (members == NOBODY)
        if (cell := first(~able.ravel())) is not None:
            row, slot = divmod(cell, able.shape[1])
            raise InputError(
                f"group {self.routes[files[row], workers[row]]} is not decodable: it brings file "
                f"{files[row]} to worker {workers[row]}, but its member {members[row, slot]} does "
                "not hold that file"
            )

    def _check_shapes(self) -> None:
        arrays = (self.routes, self.members, self.weights, self.shares)
        if not all(isinstance(array, np.ndarray) and array.dtype == np.int64 for array in arrays):
            raise InputError("a design's routes, members, weights and shares are int64 arrays")
        if [array.ndim for array in arrays] != [2, 2, 1, 1] or self.members.shape[1] < 2:
            raise InputError("a design has tables of routes and members, and lists of the rest")
        if self.routes.shape != (self.files, self.workers) or not self.routes.size:
            raise InputError("a design needs a weight for each file and a share for each worker")
        if min(self.weights.min(), self.shares.min()) < 1:
            raise InputError("a design's weights and shares are positive")
        if self.routes.min() < HELD or self.routes.max() >= self.groups:
            raise InputError("a design's routes name a group that it does not have")
        before, after = self.members[:, :-1], self.members[:, 1:]
        rising = (after == NOBODY) | ((before != NOBODY) & (before < after))
        in_range = (self.members >= NOBODY) & (self.members < self.workers)
        if not (rising.all() and in_range.all() and (after[:, 0] != NOBODY).all()):
            raise InputError("each group lists two or more of the workers, in rising order")


def first_holders(holds: Flags) -> Ints:
    """One holder of each file, spread evenly, for the work that only one needs to do."""
    # A scrambled turn, since a file's number correlates with its holders in every scheme.
    turn = (np.arange(len(holds)) * 2654435761 >> 12) % holds.sum(axis=1).clip(min=1)
    return np.asarray((holds.cumsum(axis=1) > turn[:, None]).argmax(axis=1))


def fitting(ratio: Sequence[int]) -> tuple[int, ...]:
    """As a design's weights or shares: exact, unless they are too large for its arrays."""
    common = gcd(*ratio)
    unit = max(common, -(-sum(ratio) // _MOST_TOTAL))
    return tuple(max(number // unit, 1) for number in ratio)


def value_sizes(design: Design) -> Ints:
    """The size of V(S,k) for each entry of `members`: its files' weight times k's share."""
    file, worker = np.nonzero(~design.holds)
    group = design.routes[file, worker]
    position = (design.members[group] == worker[:, None]).argmax(axis=1)
    weights = np.zeros(design.members.shape, np.int64)
    np.add.at(weights, (group, position), design.weights[file])
    most = int(design.weights.sum()) * int(design.shares.sum()) * design.members.shape[1]
    wide_enough = np.int64 if most < 1 << 63 else object
    return np.asarray(weights.astype(wide_enough) * design.shares[design.members])


def message_sizes(design: Design, values: Ints) -> Ints:
    """For each entry of `members`, the longest V but that member's own, of which it sends a cut."""
    second, longest = np.sort(values, axis=1)[:, -2:].T
    is_longest = np.arange(values.shape[1]) == values.argmax(axis=1)[:, None]
    sizes = np.where(is_longest, second[:, None], longest[:, None])
    return np.where(design.members == NOBODY, 0, sizes)
