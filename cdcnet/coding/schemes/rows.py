"""Deal the workers into FLCD's rows: rows of about equal weight, which follow the zones.

A file has one holder in each row. So if m rows each keep to zones of their own, every file lies
in m zones. Any further rows take workers from anywhere, which evens out the weights.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from itertools import combinations, product
from math import ceil
from typing import NamedTuple

from cdcnet.model.design import DesignSpec

_MOST_EXCHANGES = 24
_EVEN_ENOUGH = 1.005
_CLEARLY_LESS = 1 - 1e-9  # than a rounding error
_FEW_PIECES = 32  # up to this many, exchanging two at a time is quick too


@dataclass(frozen=True, eq=False)
class _Piece:
    """A worker, or a whole zone."""

    workers: tuple[int, ...]
    weight: int
    rows: Collection[int]  # where it may stand


@dataclass(eq=False)
class _Row:
    number: int
    fullness: float  # 1, but less for the row with an empty slot
    pieces: list[_Piece] = field(default_factory=list)

    @property
    def weight(self) -> int:
        return sum(piece.weight for piece in self.pieces)

    @property
    def level(self) -> float:
        return self.weight / self.fullness

    @property
    def spare_workers(self) -> int:
        """A worker alone in a full row would hold everything, and have nothing to receive."""
        return sum(len(piece.workers) for piece in self.pieces) - (2 if self.fullness == 1 else 1)


class _Exchange(NamedTuple):
    gain: float  # in the sum of the rows' squared excess weights, each over its fullness
    one: _Row
    given: Sequence[_Piece]
    other: _Row
    taken: Sequence[_Piece]


def fullness_of_rows(r: Fraction) -> list[Fraction]:
    return [min(r - row, Fraction(1)) for row in range(ceil(r))]


@lru_cache(maxsize=256)
def deal(spec: DesignSpec) -> list[list[int]]:
    """The workers of each row. Only the last row may have an empty slot."""
    fullness = list(map(float, fullness_of_rows(spec.exact_r)))
    homes = _home_rows(spec, fullness)
    open_rows = range(len(set(homes)), len(fullness))
    pieces = [
        _Piece((worker,), weight, {home, *open_rows})
        for worker, (weight, home) in enumerate(zip(spec.weights, homes, strict=True))
    ]
    rows = _spread(pieces, fullness)
    # Workers that are alike stand in the order of the hosts list.
    alike: dict[tuple[int, int], list[int]] = {}
    kinds = list(zip(spec.weights, spec.labels.zones or homes, strict=True))
    for worker in reversed(range(spec.workers)):
        alike.setdefault(kinds[worker], []).append(worker)
    return [sorted(alike[kinds[worker]].pop() for worker in row) for row in rows]


def _home_rows(spec: DesignSpec, fullness: Sequence[float]) -> list[int]:
    """For each worker, the row that its zone is dealt to."""
    zones, weights = spec.labels.zones or (0,) * spec.workers, spec.weights
    members = [
        tuple(worker for worker, its in enumerate(zones) if its == zone)
        for zone in range(max(zones) + 1)
    ]
    alone = sum(len(workers) == 1 for workers in members)
    count = len(members) - alone + alone // 2  # The zones could each fill this many full rows.
    if count == len(fullness) - 1 and fullness[-1] < 1:
        count += alone % 2
    rows = range(min(count, len(fullness)))
    pieces = [_Piece(workers, sum(weights[k] for k in workers), rows) for workers in members]
    dealt = _spread(pieces, fullness[: len(rows)])
    home = {worker: row for row, workers in enumerate(dealt) for worker in workers}
    return [home[worker] for worker in range(spec.workers)]


def _spread(pieces: Sequence[_Piece], fullness: Sequence[float]) -> list[list[int]]:
    """The heaviest first, each to the lightest row, and then exchanges while they help."""
    rows = [_Row(number, full) for number, full in enumerate(fullness)]
    for piece in sorted(pieces, key=lambda piece: (len(piece.workers) == 1, -piece.weight)):
        allowed = [rows[number] for number in sorted(piece.rows)]
        short = [row for row in allowed if row.spare_workers < 0]
        if len(piece.rows) < len(rows) and allowed[0] in short:
            short = allowed[:1]  # the workers of other zones cannot fill it
        min(short or allowed, key=lambda row: row.level).pieces.append(piece)
    for _ in range(_MOST_EXCHANGES):
        if not _even_out(rows, at_once=2 if len(pieces) <= _FEW_PIECES else 1):
            break
    return [[worker for piece in row.pieces for worker in piece.workers] for row in rows]


def _offers(giver: _Row, taker: _Row, at_once: int) -> dict[tuple[int, int], Sequence[_Piece]]:
    """The pieces that could move, by their weight and their number of workers."""
    movable = [piece for piece in giver.pieces if taker.number in piece.rows]
    return {
        (sum(piece.weight for piece in some), sum(len(piece.workers) for piece in some)): some
        for count in range(at_once + 1)
        for some in combinations(movable, count)
    }


def _exchanges(one: _Row, other: _Row, at_once: int) -> Iterator[_Exchange]:
    """Yields the exchanges that bring two rows nearer to the proportion of their fullness."""
    fullness = one.fullness + other.fullness
    excess = one.weight - (one.weight + other.weight) * one.fullness / fullness
    allowed = range(-other.spare_workers, one.spare_workers + 1)
    given, taken = _offers(one, other, at_once), _offers(other, one, at_once)
    for gives, takes in product(given, taken):
        left = excess - (gives[0] - takes[0])
        if abs(left) < abs(excess) * _CLEARLY_LESS and gives[1] - takes[1] in allowed:
            gain = (excess**2 - left**2) * fullness / (one.fullness * other.fullness)
            yield _Exchange(gain, one, given[gives], other, taken[takes])


def _even_out(rows: Sequence[_Row], at_once: int) -> bool:
    """Make the best exchange that involves the lightest or the heaviest row, if any helps."""
    ranked = sorted(rows, key=lambda row: row.level)
    if ranked[-1].level <= ranked[0].level * _EVEN_ENOUGH:
        return False
    couples = [(one, other) for one in (ranked[0], ranked[-1]) for other in rows if other != one]
    found = [exchange for couple in couples for exchange in _exchanges(*couple, at_once)]
    if not found:
        return False
    _, one, given, other, taken = max(found, key=lambda exchange: exchange.gain)
    one.pieces = [piece for piece in one.pieces if piece not in given] + list(taken)
    other.pieces = [piece for piece in other.pieces if piece not in taken] + list(given)
    return True
