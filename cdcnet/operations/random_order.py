"""A random order: each record gets a random key, and is then sorted as any other.

Record n's key is the n-th number of the seed's stream, so every holder makes the same one, and the
order depends on nothing but the seed and the number of records. Releases must never change it.
"""

from collections.abc import Iterator

import numpy as np

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.threads import Threads
from cdcnet.formats import _keyed, keyed
from cdcnet.formats._records import Layout
from cdcnet.operations.base import DIFFERENT_REPLICAS, Operation, OperationSpec, ProgramPolicy
from cdcnet.specs.fields import Seed
from cdcnet.specs.records import FormatSpec

_KEY_BYTES = 8
_KEYED_BYTES = 16  # with the two lengths


class RandomOrderSpec(OperationSpec, frozen=True):
    kind = "shuffle"

    seed: Seed

    def open(self, input_format: FormatSpec, policy: ProgramPolicy | None = None) -> Operation:
        return RandomOrder(input_format, self.seed)


class RandomOrder(Operation):
    hash_bytes = _KEY_BYTES
    numbers_records = True
    mismatch_cause = DIFFERENT_REPLICAS

    def __init__(self, input_format: FormatSpec, seed: int) -> None:
        super().__init__(input_format)
        self.seed = seed
        self.output_format = self.format.sorted_spec
        # Records of one size need no lengths, and sort faster without.
        self._size = self.format.record_bytes
        self.layout = keyed.LAYOUT
        if self._size:
            self.layout = Layout("fixed", _KEY_BYTES + self._size, 0, _KEY_BYTES)
            self._item = np.dtype([("key", f"V{_KEY_BYTES}"), ("record", f"V{self._size}")])

    def expansion(self, input_bytes: int) -> float:
        if self._size:
            return self.layout.size / self._size
        return super().expansion(input_bytes) + _KEYED_BYTES / self.format.usual_record_bytes

    def map(self, piece: Buffer) -> Buffer:
        """Gives each record an empty key, which `number` fills in."""
        if self._size:
            records = np.frombuffer(view_of(piece), self._item["record"])
            items = np.empty(len(records), self._item)
            items["record"] = records
            return items.view(np.uint8)
        spans = self.format.bare(piece)
        blanks = Spans([bytes(_KEY_BYTES)], *np.repeat([[0], [_KEY_BYTES]], spans.count, axis=1))
        return _keyed.join([blanks], spans)

    def number(self, mapped: Buffer, first: int, count: int) -> None:
        keys = np.random.PCG64(self.seed).advance(first).random_raw(count)
        self.layout.set_keys(mapped, keys.astype(">u8").view(np.uint8))

    def reduce(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        return self.format.part_of_bare(threads.map(self._bare, chunks), threads)

    def _bare(self, chunk: Buffer) -> Buffer:
        if self._size:
            return np.frombuffer(view_of(chunk), self._item)["record"].copy().view(np.uint8)
        return _keyed.payloads(chunk)
