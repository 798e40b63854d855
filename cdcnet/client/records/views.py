"""Records that have numbers, and views that only renumber them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import xxhash
from numpy.typing import NDArray

from cdcnet.base.arrays import Ints, starts_of
from cdcnet.base.errors import InputError
from cdcnet.client.records._scramble import scrambled
from cdcnet.formats.batches import Batching
from cdcnet.io.indexed import Picked
from cdcnet.model.reading import Fingerprint

HolderTable: TypeAlias = NDArray[np.int16]  # Each record has a row of nodes, padded with NO_NODE.
NO_NODE = -1


class Placed(NamedTuple):
    """Where a dataset lies, as a rank sees it."""

    cluster: str
    nearby: tuple[int, ...]


class Numbered(ABC):
    size: int
    label: str
    batching: Batching
    fingerprint: Fingerprint
    workers = 0  # Its cluster has so many.
    placed: Placed | None = None  # It has none unless it matters which rank reads a record.
    advice: Sequence[str] = ()  # It says why some of its datasets are not dealt by their holders.

    @abstractmethod
    def start(self, numbers: Ints) -> Callable[[], Picked]:
        """Ask for these records. The function that it returns waits for them."""

    def holders(self, numbers: Ints) -> HolderTable:
        """A record with none goes to any rank."""
        return np.full((len(numbers), 1), NO_NODE, np.int16)

    def close(self, waits: bool = True) -> None:  # noqa: B027
        """Let go of what a cluster keeps for it."""


class Scrambled(NamedTuple):
    """Some places of a seed's order of `size` numbers. Beyond that, the order starts again."""

    size: int
    seed: int
    places: range


class Selected(Numbered):
    def __init__(self, whole: Numbered, chosen: Ints | range | Scrambled) -> None:
        self._whole, self._chosen = whole, chosen
        self.size = len(chosen.places if isinstance(chosen, Scrambled) else chosen)
        self.label, self.batching = whole.label, whole.batching
        self.workers, self.placed, self.advice = whole.workers, whole.placed, whole.advice
        terms = (
            xxhash.xxh3_64_hexdigest(chosen.data) if isinstance(chosen, np.ndarray) else chosen[:]
        )
        self.fingerprint = Fingerprint.of_view(terms, [whole.fingerprint])

    def __reduce__(self) -> tuple[object, ...]:
        return Selected, (self._whole, self._chosen)

    def start(self, numbers: Ints) -> Callable[[], Picked]:
        return self._whole.start(self._in_whole(numbers))

    def holders(self, numbers: Ints) -> HolderTable:
        return self._whole.holders(self._in_whole(numbers))

    def _in_whole(self, numbers: Ints) -> Ints:
        if isinstance(chosen := self._chosen, Scrambled):
            return scrambled((chosen.places.start + numbers) % max(chosen.size, 1), *chosen[:2])
        return (
            chosen.start + chosen.step * numbers if isinstance(chosen, range) else chosen[numbers]
        )


class Joined(Numbered):
    """The records of several, end to end."""

    def __init__(self, parts: Sequence[Numbered]) -> None:
        for part in parts:
            if part.batching.kind != parts[0].batching.kind:
                raise InputError(
                    f"{parts[0].label} and {part.label} have different kinds of record, which "
                    "cannot share a batch",
                    "give them one type, or Parquet the same `columns`",
                )
        self._parts = parts
        self._starts = starts_of(np.array([part.size for part in parts]))
        self.size, self.batching = int(self._starts[-1]), parts[0].batching
        self.label = " and ".join(part.label for part in parts)
        self.workers = max(part.workers for part in parts)
        self.placed = next(filter(None, (part.placed for part in parts)), None)
        self.advice = [note for part in parts for note in part.advice]
        self.fingerprint = Fingerprint.of_view("joined", [part.fingerprint for part in parts])

    def __reduce__(self) -> tuple[object, ...]:
        return Joined, (self._parts,)

    def start(self, numbers: Ints) -> Callable[[], Picked]:
        started = [(places, part.start(own)) for part, places, own in self._by_part(numbers)]
        return lambda: Picked.merged([(places, end()) for places, end in started], len(numbers))

    def holders(self, numbers: Ints) -> HolderTable:
        each = [(places, part.holders(own)) for part, places, own in self._by_part(numbers)]
        width = max((some.shape[1] for _, some in each), default=1)
        holders = np.full((len(numbers), width), NO_NODE, np.int16)
        for places, some in each:
            holders[places, : some.shape[1]] = some
        return holders

    def close(self, waits: bool = True) -> None:
        for part in self._parts:
            part.close(waits)

    def _by_part(self, numbers: Ints) -> Iterator[tuple[Numbered, Ints, Ints]]:
        which = self._starts.searchsorted(numbers, "right") - 1
        for index in np.unique(which).tolist():
            places = np.flatnonzero(which == index)
            yield self._parts[index], places, numbers[places] - self._starts[index]
