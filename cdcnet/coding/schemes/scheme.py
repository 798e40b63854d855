"""What a scheme provides: designs, and their figures by formula."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cdcnet.base import limits
from cdcnet.base.arrays import Ints
from cdcnet.coding.schemes.model import Design, message_sizes, value_sizes
from cdcnet.model.design import NO_LABELS, NOBODY, DesignSpec, Labels


class Traffic(NamedTuple):
    """What one worker holds, as a fraction of the input, and moves, as one of all IVs."""

    held: Fraction
    received: Fraction
    sent: Fraction  # with a copy for each receiver
    originated: Fraction  # with each message counted once


@dataclass(frozen=True)
class Figures:
    """A design's size and traffic. Traffic is a fraction of the bytes of all IVs."""

    load: Fraction
    files: int
    groups: int
    group_size: int  # The largest group has this size.
    shares: tuple[int, ...]
    held: tuple[Fraction, ...]  # Each worker has its own.
    plain_load: Fraction  # what all workers lack: the load with no coding, or with fan-out
    # The most of each kind. A worker with twice the least weight counts for half its traffic.
    busiest: Traffic
    unheld: tuple[Fraction, ...] = ()  # Each zone has no copy of this part of the input.

    @property
    def receivers(self) -> int:
        """Counts the receivers of one coded message."""
        return self.group_size - 1

    @property
    def is_buildable(self) -> bool:
        return (
            len(self.shares) <= limits.MAX_WORKERS
            and self.files * len(self.shares) <= limits.MAX_DESIGN_CELLS
            and self.groups * self.group_size * self.receivers <= limits.MAX_SEGMENTS
        )


class Scheme(ABC):
    rule: str  # which (K, r) are valid, in words
    follows_zones = False  # a file's holders lie in as many zones as they can

    @abstractmethod
    def accepts(self, workers: int, r: float) -> bool:
        """`r` is an int when it is whole."""

    def accepts_shares(self, workers: int) -> bool:
        return False

    @abstractmethod
    def figures(self, spec: DesignSpec) -> Figures:
        """Without building the design, where the scheme has a formula."""

    @abstractmethod
    def build(self, spec: DesignSpec) -> Design: ...


def symmetric_figures(spec: DesignSpec, files: int, groups: int, group_size: int) -> Figures:
    """The figures of a design that treats all workers alike and pads no message."""
    workers, held = spec.workers, spec.exact_r / spec.workers
    load, each = (1 - held) / (group_size - 1), (1 - held) / workers
    most = Traffic(held, each, each, load / workers)
    return Figures(
        load, files, groups, group_size, (1,) * workers, (held,) * workers, 1 - held, most
    )


def figures_by_worker(
    labels: Labels,
    files: int,
    groups: int,
    group_size: int,
    shares: Sequence[int],
    traffic: Sequence[Traffic],
    unheld: Sequence[Fraction | int],
) -> Figures:
    weights = labels.weights or (1,) * len(traffic)
    slowness = [Fraction(min(weights), weight) for weight in weights]
    held, received, _, originated = by_kind = list(zip(*traffic, strict=True))
    return Figures(
        load=sum(originated, Fraction(0)),
        files=files,
        groups=groups,
        group_size=group_size,
        shares=tuple(shares),
        held=held,
        plain_load=sum(received, Fraction(0)),
        busiest=Traffic(*(max(map(Fraction.__mul__, kind, slowness)) for kind in by_kind)),
        unheld=tuple(map(Fraction, unheld)),
    )


def counted_figures(design: Design, labels: Labels = NO_LABELS) -> Figures:
    """The figures of any design, from its tables."""
    total = int(design.weights.sum())
    values = value_sizes(design)
    receivers = (design.members != NOBODY).sum(axis=1) - 1
    whole = total * int(design.shares.sum())

    def by_worker(sizes: Ints) -> list[Fraction]:
        """From a V's size for each member of each group, of which one segment is sent."""
        sums = [Fraction(0)] * design.workers
        for count in np.unique(receivers).tolist():
            each = np.zeros(design.workers + 1, sizes.dtype)  # the last is NOBODY's
            np.add.at(each, design.members[receivers == count], sizes[receivers == count])
            sums = [a + Fraction(int(b), count * whole) for a, b in zip(sums, each, strict=False)]
        return sums

    traffic = map(
        Traffic,
        [Fraction(int(weight), total) for weight in design.weights @ design.holds],
        by_worker(values * receivers[:, None]),
        by_worker(values.sum(axis=1, keepdims=True) - values),
        by_worker(message_sizes(design, values)),
    )
    zones = np.array(labels.zones or (), np.int64)
    unheld = [
        Fraction(int(design.weights @ ~design.holds[:, zones == zone].any(axis=1)), total)
        for zone in np.unique(zones)
    ]
    size, shares = design.members.shape[1], design.shares.tolist()
    return figures_by_worker(
        labels, design.files, design.groups, size, shares, list(traffic), unheld
    )
