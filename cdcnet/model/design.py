"""How a design is named."""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from math import gcd, lcm
from typing import Self

import msgspec

from cdcnet.base.limits import MAX_R_DENOMINATOR, MAX_WEIGHT, WEIGHT_STEPS

NOBODY = -1  # pads the table of a design's groups where one has fewer members than the largest


class Labels(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How the workers differ. Each field is None where they are all alike."""

    weights: tuple[int, ...] | None = None  # with no common factor
    zones: tuple[int, ...] | None = None  # numbered from 0, in order of appearance

    @classmethod
    def of(cls, weights: Sequence[Fraction | int] = (), zones: Sequence[Hashable] = ()) -> Self:
        numbers = {zone: number for number, zone in enumerate(dict.fromkeys(zones))}
        ratio = whole_ratio(weights)
        if max(ratio, default=0) > MAX_WEIGHT * WEIGHT_STEPS:  # many odd fractions
            ratio = whole_ratio([round(weight * WEIGHT_STEPS) for weight in weights])
        return cls(
            ratio if len(set(ratio)) > 1 else None,
            tuple(numbers[zone] for zone in zones) if len(numbers) > 1 else None,
        )


NO_LABELS = Labels()


class DesignSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The parameters from which every node derives the same design."""

    scheme: str
    workers: int
    r: int | float  # an int when it is whole
    shares: tuple[int, ...] | None = None
    labels: Labels = NO_LABELS

    @property
    def exact_r(self) -> Fraction:
        return Fraction(self.r).limit_denominator(MAX_R_DENOMINATOR)

    @property
    def copies(self) -> int:
        """Of the files that have fewest."""
        return int(self.r)

    @property
    def weights(self) -> tuple[int, ...]:
        return self.labels.weights or (1,) * self.workers


class DesignTables(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A design in full, for where its parameters might not give the same one again."""

    routes: bytes  # both tables are little-endian 32-bit numbers, row by row, under zlib
    members: bytes
    group_size: int
    weights: tuple[int, ...]
    shares: tuple[int, ...]


def whole_ratio(values: Sequence[Fraction | int]) -> tuple[int, ...]:
    """The smallest whole numbers in the same proportion."""
    unit = lcm(*(value.denominator for value in values))
    whole = [int(value * unit) for value in values]
    common = gcd(*whole)
    return tuple(number // common for number in whole)
