"""What a program reads where it lies: a dataset's files, or its part of an epoch."""

from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from cdcnet.base.limits import MAX_CHECKED_BLOCK_BYTES
from cdcnet.model.dataset import StoredFile
from cdcnet.model.fields import Folder, Seed, Size
from cdcnet.model.options import PartCount


class BlockGrid(Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """How a file is cut into the blocks that a reader checks, each by its own hash."""

    block_bytes: Annotated[int, Meta(ge=1, le=MAX_CHECKED_BLOCK_BYTES)]
    lead_bytes: Size = 0  # The first block is this much shorter.

    def index_of(self, offset: int) -> int:
        return (offset + self.lead_bytes) // self.block_bytes

    def count(self, file_bytes: int) -> int:
        return self.index_of(file_bytes - 1) + 1 if file_bytes else 0

    def span(self, index: int, file_bytes: int) -> range:
        start = index * self.block_bytes - self.lead_bytes
        return range(max(start, 0), min(start + self.block_bytes, file_bytes))


class FileRange(NamedTuple):
    """Some records of a stored file, whose holders are nodes."""

    folder: Folder
    file: StoredFile
    first: Size = 0
    records: Size | None = None  # None means all that follow.


class EpochTerms(Struct, frozen=True, forbid_unknown_fields=True):
    """What all the ranks of an epoch must agree on."""

    version: Folder
    seed: Seed
    world_size: PartCount
    batch_size: Annotated[int, Meta(ge=1, lt=1 << 62)]
    drop_last: bool = False
    start: Size = 0
    # A resumed epoch has only these ranges of the permutation left. None means all of it.
    remaining: tuple[tuple[Size, Size], ...] | None = None
