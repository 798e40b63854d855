"""A random order: each record gets a random key, and is then sorted as any other.

Record n's key is the n-th number of the seed's stream, so every holder makes the same one, and the
order depends on nothing but the seed and the number of records. Releases must never change it.

The keys are not sent. A receiver walks each file's part of the stream, and the numbers that fall in
its own range are the keys of the records that it gets from that file, in their order.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Buffer, Bytes, Ints, view_of
from cdcnet.base.threads import Threads
from cdcnet.engine.operations._random_keys import next_in_range
from cdcnet.engine.operations.base import (
    DIFFERENT_REPLICAS,
    Operation,
    OperationSpec,
    ProgramPolicy,
)
from cdcnet.formats import _keyed, keyed
from cdcnet.formats._records import Layout
from cdcnet.model.fields import Seed
from cdcnet.model.records import FormatSpec, Splitter

KEY_BYTES = 8
_KEYED_BYTES = 16  # This includes the two lengths.
ALL_KEYS = range(256**KEY_BYTES)


class RandomOrderSpec(OperationSpec, frozen=True):
    kind = "shuffle"
    numbers_records = True

    seed: Seed

    def open(self, input_format: FormatSpec, policy: ProgramPolicy | None = None) -> Operation:
        return RandomOrder(input_format, self.seed)


class RandomOrder(Operation):
    hash_bytes = KEY_BYTES
    numbers_records = True
    keeps_every_record = True
    mismatch_cause = DIFFERENT_REPLICAS

    def __init__(self, input_format: FormatSpec, seed: int) -> None:
        super().__init__(input_format)
        self.seed = seed
        self._stream = np.random.PCG64(seed).state["state"]
        self.output_format = self.codec.sorted_spec
        # Records of one size need no lengths, and sort faster without.
        self._size = self.codec.record_bytes
        self.layout = keyed.LAYOUT
        if self._size:
            self.layout = Layout("fixed", KEY_BYTES + self._size, 0, KEY_BYTES)
            self._item = np.dtype([("key", f"V{KEY_BYTES}"), ("record", f"V{self._size}")])
        # These are known once the splitters are.
        self._own_keys: range
        self._positions: Ints  # Each file's stream has been walked up to here.

    def expansion(self, input_bytes: int) -> float:
        if self._size:
            return self.layout.size / self._size
        return super().expansion(input_bytes) + _KEYED_BYTES / self.codec.usual_record_bytes

    def sent_fraction(self, input_bytes: int) -> float:
        return (1 if self._size else super().expansion(input_bytes)) / self.expansion(input_bytes)

    def map(self, piece: Buffer) -> Buffer:
        """Gives each record an empty key, which `number` fills in."""
        if not self._size:
            return _with_empty_keys(self.codec.bare(piece))[0]
        records = np.frombuffer(view_of(piece), self._item["record"])
        items = np.empty(len(records), self._item)
        items["record"] = records
        return items.view(np.uint8)

    def map_together(self, data: Buffer, lengths: Ints) -> tuple[Buffer, Ints] | None:
        if self._size:
            return self.map(data), lengths // self._size * self.layout.size
        if (together := self.codec.bare_together(data, lengths)) is None:
            return None
        records, records_before = together
        mapped, starts = _with_empty_keys(records)
        return mapped, np.diff(starts[records_before])

    def number(self, mapped: Buffer, firsts: Ints, counts: Ints) -> None:
        self._set_keys(mapped, firsts.copy(), counts, ALL_KEYS)

    def without_keys(self, mapped: Spans, lengths: Ints) -> tuple[Bytes, Ints]:
        if not self._size:
            return _keyed.payloads_of(mapped)
        return self.bare(gather(mapped)), lengths // self.layout.size * self._size

    def with_keys(self, stripped: bytes) -> Buffer:
        """The keys are empty until `renumber` fills them in."""
        if self._size:
            return self.map(memoryview(stripped)[: len(stripped) - len(stripped) % self._size])
        return _with_empty_keys(self.codec.split_bare(stripped))[0]

    def start_receiving(
        self, worker: int, splitters: Sequence[Splitter], first_records: Sequence[int]
    ) -> None:
        bounds = [0, *(int.from_bytes(splitter.key) for splitter in splitters), ALL_KEYS.stop]
        self._own_keys = range(bounds[worker], bounds[worker + 1])
        self._positions = np.array(first_records, np.int64)

    def renumber(self, records: Buffer, files: Ints, lengths: Ints) -> None:
        counts = self.layout.count(Spans([records], lengths=lengths))
        positions = self._positions[files]
        self._set_keys(records, positions, counts, self._own_keys)
        self._positions[files] = positions

    def reduce(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        return self.codec.part_of_bare(threads.map(self.bare, chunks), threads)

    def _set_keys(self, records: Buffer, positions: Ints, counts: Ints, within: range) -> None:
        """Take so many keys from each position of the stream, which then moves on."""
        state, increment = self._stream["state"], self._stream["inc"]
        keys = next_in_range(state, increment, positions, counts, within[0], within[-1])
        self.layout.set_keys(records, keys.astype(">u8").view(np.uint8))

    def bare(self, chunk: Buffer) -> Bytes:
        if self._size:
            return np.frombuffer(view_of(chunk), self._item)["record"].copy().view(np.uint8)
        return _keyed.payloads(chunk)


def _with_empty_keys(records: Spans) -> tuple[Bytes, Ints]:
    empty = Spans([bytes(KEY_BYTES)], *np.repeat([[0], [KEY_BYTES]], records.count, axis=1))
    return _keyed.join([empty], records)
