"""One round's IVs, as the map stage leaves them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdcnet._xor import Segments
from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Ints


@dataclass(frozen=True)
class Mapped:
    """The tables have a row for each IV, by held file and then by worker.

    A file's piece is mapped in batches, so an IV is a span from each: those are the columns.
    """

    buffers: Sequence[Bytes]
    buffer_numbers: Ints
    offsets: Ints
    sizes: Ints

    def lengths(self, ivs: Ints) -> Ints:
        lengths: Ints = self.sizes[ivs].sum(axis=1)
        return lengths

    def spans(self, ivs: Ints) -> Spans:
        tables = (self.offsets, self.sizes, self.buffer_numbers)
        return Spans(self.buffers, *(table[ivs].ravel() for table in tables))

    def segments(self, ivs: Ints, cuts: Ints) -> Segments:
        """`cuts` count in `ivs`."""
        batches = self.sizes.shape[1]
        return Segments(self.spans(ivs), cuts * np.array([batches, batches, 1, 1], np.int64))
