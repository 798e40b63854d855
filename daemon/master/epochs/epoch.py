"""One epoch, from the first rank that asks for it until the last has left it."""

from dataclasses import dataclass, field

import trio

from cdcnet.base.errors import CdcError
from cdcnet.coding.planner.epoch_layout import EpochLayout
from cdcnet.model.dataset import Contents
from cdcnet.model.reading import FileRange
from cdcnet.model.records import FormatSpec
from cdcnet.net.link import Link


@dataclass(eq=False)
class Rank:
    reader: str
    trainer: str
    client: Link  # Its address shows the rank's host, also once it has closed.
    has_left: bool = False
    waiting_calls: set[object] = field(default_factory=set)
    ranges: list[FileRange] = field(default_factory=list)  # These are its part, once that is made.
    holders: list[Link] = field(default_factory=list)
    avoided_nodes: set[int] = field(default_factory=set)  # It has failed to read from these.

    @property
    def has_part(self) -> bool:
        return bool(self.ranges) and not any(link.closed.is_set() for link in self.holders)

    def note_failure(self, failed: FileRange) -> None:
        """Another process of this rank may have reported it already."""
        if any((one.folder, one.file) == (failed.folder, failed.file) for one in self.ranges):
            self.avoided_nodes.update(failed.file.holders)
            self.ranges = []


class Epoch:
    def __init__(
        self, name: str, contents: Contents, records: int, read_as: FormatSpec, layout: EpochLayout
    ) -> None:
        self.name = name
        self.contents = contents
        self.records = records
        self.format = read_as
        self.layout = layout
        self.terms = layout.terms
        self.ranks: dict[int, Rank] = {}
        self.is_taken_up = False  # Its ranks had all come to an earlier master.
        self.folders: list[str] = []  # Each job that has made some of it has one.
        self.making: trio.CancelScope | None = None
        self.is_over = False
        self.notes: list[str] = []
        self.error: CdcError | None = None
        self.changed = trio.Event()

    @property
    def missing_ranks(self) -> list[int]:
        """It waits for these to ask."""
        if self.is_taken_up or len(self.ranks) == self.terms.world_size:
            return []
        return [rank for rank in range(self.terms.world_size) if rank not in self.ranks]

    @property
    def is_awaited(self) -> bool:
        return any(rank.waiting_calls and not rank.has_part for rank in self.ranks.values())

    @property
    def is_due(self) -> bool:
        """It is made ahead once. After that, it is made only for a rank that waits."""
        if self.making or self.is_over or self.missing_ranks:
            return False
        return self.is_awaited or not (self.folders or self.is_taken_up)

    @property
    def is_abandoned(self) -> bool:
        return all(rank.has_left for rank in self.ranks.values())

    @property
    def trainers(self) -> set[str]:
        return {rank.trainer for rank in self.ranks.values()}

    def leave(self, number: int) -> None:
        """Once it has begun, no other reader can take that place, and so mix two runs."""
        self.ranks[number].has_left = True
        if not self.folders:
            del self.ranks[number]
        self.announce_change()

    def fail(self, error: CdcError) -> None:
        """Those who are waiting now get the error. A later call starts afresh."""
        self.error = error
        for rank in self.ranks.values():
            rank.waiting_calls.clear()
        self.announce_change()

    def announce_change(self) -> None:
        self.changed.set()
        self.changed = trio.Event()
