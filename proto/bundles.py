"""A round's coded messages on their way out and in. A bundle is some of them, end to end."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cdcnet.base._spans import Spans, gather
from cdcnet.base.arrays import Bytes, Ints, starts_of
from cdcnet.base.errors import ProtocolError
from cdcnet.model.design import NOBODY
from cdcnet.proto.headers import PREFIX_BYTES, Headers, Notes, read_prefixes, write_prefixes

_NO_ID = 1 << 32


@dataclass(frozen=True)
class Messages:
    """The messages that one worker sends, or receives, in every round, in order of id."""

    # By message.
    ids: Ints
    senders: Ints
    groups: Ints
    starts: Ints  # its first segment; then the number of segments
    headers: Headers
    # By segment.
    message: Ints
    receivers: Ints

    @property
    def receiver_counts(self) -> Ints:
        return np.diff(self.starts)


@dataclass(frozen=True)
class Batch:
    """One round's outgoing messages, end to end."""

    messages: Messages
    data: Bytes
    starts: Ints
    segment_bytes: Ints
    payload_bytes: int

    def whole(self, chosen: Ints) -> Bytes:
        """A bundle of some of the messages."""
        return gather(Spans([self.data], self.starts[chosen], np.diff(self.starts)[chosen]))

    def bundles(self, chosen: Ints, bundle_bytes: int) -> list[Bytes]:
        """The same, as several of about this size."""
        bundle_of = np.diff(self.starts)[chosen].cumsum() // bundle_bytes
        parts = np.split(chosen, np.flatnonzero(np.diff(bundle_of)) + 1)
        return [self.whole(part) for part in parts if len(part)]

    def trimmed(self, segments: Ints, bounds: Ints) -> list[Bytes]:
        """A bundle for each run of segments between two bounds. A run has one receiver.

        Each message keeps only that receiver's note, and its payload is cut off where that
        receiver's segment ends, since the rest serves only receivers with longer ones.
        """
        chosen, headers = self.messages.message[segments], self.messages.headers
        starts = self.starts[chosen]
        positions = [
            starts,
            starts + headers.note_offsets[segments],
            starts + headers.sizes[chosen],
        ]
        prefixes = np.full(len(chosen), PREFIX_BYTES)
        sizes = np.column_stack(
            [prefixes, headers.note_sizes[segments], self.segment_bytes[segments]]
        )
        data = gather(Spans([self.data], np.column_stack(positions).ravel(), sizes.ravel()))
        trimmed_starts = starts_of(sizes.sum(axis=1))
        write_prefixes(data, trimmed_starts, self.messages.ids[chosen])
        return [data[start:end] for start, end in pairwise(trimmed_starts[bounds].tolist())]


def by_receiver(bundle: memoryview, members: Ints) -> Iterator[tuple[int, Bytes]]:
    """Each worker with a bundle of those of the coded messages that are for it."""
    starts, ids = read_prefixes(bundle)
    if (ids >= members.size).any():
        raise ProtocolError("a worker sent a message that the design does not have")
    groups, sender_slots = np.divmod(ids, members.shape[1])
    receivers, sizes = members[groups], np.diff(starts)
    receivers[np.arange(len(ids)), sender_slots] = NOBODY
    for worker in np.setdiff1d(receivers, [NOBODY]).tolist():
        chosen = np.flatnonzero((receivers == worker).any(axis=1))
        yield worker, gather(Spans([bundle], starts[chosen], sizes[chosen]))


class Arrivals:
    """One round's incoming messages: for each, the bundle that it came in and its offset there."""

    def __init__(self, messages: Messages) -> None:
        # An id beyond all of these finds the last entry, which no message can have.
        self._ids = np.append(messages.ids, _NO_ID)
        self._headers = messages.headers
        self._bundles: list[memoryview] = []
        self._offsets, self._sizes, self._bundle_of = np.full((3, len(messages.ids)), -1)
        self.missing = len(messages.ids)

    def add(self, bundle: memoryview) -> Ints:
        """Returns which messages the bundle holds."""
        starts, ids = read_prefixes(bundle)
        found: Ints = self._ids.searchsorted(ids)
        if self._ids[found].tobytes() != ids.tobytes():
            raise ProtocolError("a worker sent a message that the design does not have")
        self._offsets[found] = starts[:-1]
        self._sizes[found] = starts[1:] - starts[:-1]
        self._bundle_of[found] = len(self._bundles)
        self._bundles.append(bundle)
        self.missing -= len(found)
        if self.missing <= 0 and (self.missing or (self._bundle_of < 0).any()):
            raise ProtocolError("a worker sent a message twice")
        return found

    def whole(self, chosen: Ints) -> Bytes:
        """A bundle of some of the messages that have come."""
        positions = self._offsets[chosen], self._sizes[chosen], self._bundle_of[chosen]
        return gather(Spans(self._bundles, *positions))

    def notes(self) -> Notes:
        """On this worker's segment of each message, once all have come."""
        sizes = self._headers.sizes
        notes = self._headers.read(Spans(self._bundles, self._offsets, sizes, self._bundle_of))
        if (notes.lengths > self._sizes - sizes).any():
            raise ProtocolError("a worker sent a message that is shorter than its segment")
        return notes

    def payloads(self) -> Spans:
        sizes = self._headers.sizes
        return Spans(self._bundles, self._offsets + sizes, self._sizes - sizes, self._bundle_of)
