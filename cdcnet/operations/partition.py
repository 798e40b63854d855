"""Rows with equal keys meet in one part, in the order of the input.

The format gives each row the number of its part for a key. A stable sort by that keeps the order
within a part, and each worker makes a range of the parts.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np

from cdcnet.base.arrays import Bytes, Ints, proportional_cuts
from cdcnet.base.errors import ProtocolError
from cdcnet.formats import keyed, open_unordered
from cdcnet.formats.keys.hashing import PART_NUMBER
from cdcnet.operations.base import Operation, ProgramPolicy
from cdcnet.operations.sort import Sort, SortSpec
from cdcnet.specs.fields import Size
from cdcnet.specs.options import PartCount
from cdcnet.specs.records import FormatSpec, Splitter


class PartitionSpec(SortSpec, frozen=True):
    kind = "partition"

    parts: PartCount
    # Each worker after the first starts at one of these parts. Without them, it goes by the shares.
    first_parts: tuple[Size, ...] | None = None

    @property
    def hashed_parts(self) -> int:
        return self.parts

    def open(self, input_format: FormatSpec, policy: ProgramPolicy | None = None) -> Operation:
        return Partition(input_format, self)


class Partition(Sort):
    hash_bytes = PART_NUMBER.itemsize
    makes_parts = True

    def __init__(self, input_format: FormatSpec, spec: PartitionSpec) -> None:
        super().__init__(input_format)
        self.output_format = open_unordered(self.output_format).spec
        self._spec = spec

    def fixed_splitters(self, shares: Ints) -> list[Splitter]:
        firsts = self._spec.first_parts or proportional_cuts(self._spec.parts, shares)[1:-1]
        if len(firsts) != len(shares) - 1:
            raise ProtocolError("the job's parts are dealt to another number of workers")
        return [Splitter(int(first).to_bytes(self.hash_bytes), 0) for first in firsts]

    def by_part(
        self, worker: int, chunks: Iterator[Bytes]
    ) -> Iterator[tuple[int, Iterator[Bytes]]]:
        for part, some in groupby(self._cut(chunks), itemgetter(0)):
            yield part, map(itemgetter(1), some)

    def _cut(self, chunks: Iterable[Bytes]) -> Iterator[tuple[int, Bytes]]:
        key_offset = 0 if self.layout.size else keyed.KEY_OFFSET
        for chunk in filter(len, chunks):
            bounds = np.append(0, self.layout.ends(chunk))
            keys = bounds[:-1] + key_offset
            parts = chunk[keys].astype(np.int64) << 8 | chunk[keys + 1]
            firsts = np.flatnonzero(np.diff(parts, prepend=-1)).tolist()
            for first, end in pairwise([*firsts, len(parts)]):
                self.part_records[int(parts[first])] += end - first
                yield int(parts[first]), chunk[bounds[first] : bounds[end]]
