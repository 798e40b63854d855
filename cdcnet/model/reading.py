"""What a program needs to read records by their numbers."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xxhash

from cdcnet.base.arrays import Ints
from cdcnet.model.fields import Folder, Size

_SAMPLED_RECORDS = 64


class StoredColumns(NamedTuple):
    folder: Folder
    columns: tuple[str, ...] = ()  # With none, it has them all.


class Segment(NamedTuple):
    """The records of one file, and where their index starts in the cache's entry."""

    records: Size
    index_offset: int  # It is -1 where records of one size are read with no index.
    is_copy: bool  # The records are in that entry too.
    data_offset: Size = 0  # Without an index, the first record starts here.


def digest_of(*facts: object) -> str:
    return xxhash.xxh3_64_hexdigest(ascii(facts).encode())


def sampled(records: int) -> Ints:
    """The numbers of those that a fingerprint is made of."""
    return np.unique(np.arange(_SAMPLED_RECORDS) * max(records - 1, 0) // (_SAMPLED_RECORDS - 1))[
        :records
    ]


class Fingerprint(NamedTuple):
    """It tells some records from others, wherever they lie. Checkpoints keep it."""

    sample: str
    # Two datasets that are cut alike can be compared in full, by their files' hashes.
    cuts: str = ""
    content: str = ""

    @classmethod
    def of(cls, records: int, sampled_hashes: Iterable[int]) -> "Fingerprint":
        return cls(digest_of(records, *sampled_hashes))

    @classmethod
    def of_view(cls, terms: object, parts: Iterable["Fingerprint"]) -> "Fingerprint":
        samples, cuts, contents = zip(*parts, strict=True)
        return cls(digest_of(terms, *samples), digest_of(*cuts), digest_of(*contents))

    def fits(self, other: "Fingerprint") -> bool:
        is_comparable = self.cuts == other.cuts
        return self.sample == other.sample and (self.content == other.content or not is_comparable)
