"""What a scheme provides: designs, and their figures by formula."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction

from cdcnet.schemes.model import Design
from cdcnet.specs.design import DesignSpec


@dataclass(frozen=True)
class Figures:
    """A design's size and traffic. Traffic is a fraction of the bytes of all IVs."""

    load: Fraction
    files: int
    groups: int
    group_size: int
    shares: tuple[int, ...]
    plain_load: Fraction  # what all workers lack: the load with no coding, or with fan-out
    busiest_receiver: Fraction
    busiest_origin: Fraction  # with each message counted once

    @property
    def receivers(self) -> int:
        """Of one coded message."""
        return self.group_size - 1


class Scheme(ABC):
    rule: str  # which (K, r) are valid, in words

    @abstractmethod
    def accepts(self, workers: int, r: int) -> bool: ...

    def accepts_shares(self, workers: int, r: int) -> bool:
        return False

    @abstractmethod
    def figures(self, spec: DesignSpec) -> Figures:
        """Without building the design, where the scheme has a formula."""

    @abstractmethod
    def build(self, spec: DesignSpec) -> Design: ...


def symmetric_figures(spec: DesignSpec, files: int, groups: int, group_size: int) -> Figures:
    """The figures of a design that treats all workers alike and pads no message."""
    lacked = 1 - Fraction(spec.r, spec.workers)
    load = lacked / (group_size - 1)
    return Figures(
        load,
        files,
        groups,
        group_size,
        (1,) * spec.workers,
        lacked,
        lacked / spec.workers,
        load / spec.workers,
    )


def counted_figures(design: Design) -> Figures:
    """The figures of any design, from its tables."""
    whole = int(design.weights.sum()) * int(design.shares.sum())
    lacked = (design.weights @ ~design.holds) * design.shares
    memberships = [int((design.members == worker).sum()) for worker in range(design.workers)]
    return Figures(
        design.load,
        design.files,
        design.groups,
        design.members.shape[1],
        tuple(design.shares.tolist()),
        Fraction(int(lacked.sum()), whole),
        Fraction(int(lacked.max()), whole),
        design.load * Fraction(max(memberships), max(sum(memberships), 1)),
    )
