"""The encode and decode stages: from a round's IVs to messages, and from messages to IVs."""

from dataclasses import dataclass

import numpy as np

from cdcnet import _xor
from cdcnet.base._spans import Spans, copy, gather
from cdcnet.base.arrays import Bytes, Ints, ranges, starts_of
from cdcnet.base.errors import ProtocolError, ReplicaError
from cdcnet.engine.itinerary import NOTE_WORDS, PREFIX_WORDS, Itinerary, Messages
from cdcnet.engine.mapper import Mapped

_PREFIX_BYTES = 4 * PREFIX_WORDS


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

    def trimmed(self, segments: Ints) -> Bytes:
        """A bundle for one receiver, each payload cut off where that receiver's segment ends."""
        chosen = self.messages.message[segments]
        rest = self.messages.header_bytes[chosen] - _PREFIX_BYTES + self.segment_bytes[segments]
        prefixes = np.stack([self.messages.ids[chosen], rest], axis=1).astype("<u4")
        table = np.empty((3, len(chosen), 2), np.int64)
        table[0, :, 0], table[0, :, 1] = np.arange(len(chosen)) * _PREFIX_BYTES, self.starts[chosen]
        table[0, :, 1] += _PREFIX_BYTES
        table[1, :, 0], table[1, :, 1] = _PREFIX_BYTES, rest
        table[2] = (0, 1)
        return gather(Spans([prefixes.view(np.uint8), self.data], *table.reshape(3, -1)))


@dataclass(frozen=True)
class Known:
    """All that decoding needs of a round's IVs, which is far less than the IVs."""

    own: Bytes  # this worker's IVs of the files that it holds
    own_lengths: Ints
    masks: Spans  # for each incoming message, the XOR of its segments for other workers


class Arrivals:
    """One round's incoming messages: for each, the bundle that it came in and its place there."""

    def __init__(self, messages: Messages) -> None:
        self._ids = messages.ids
        self.bundles: list[memoryview] = []
        self.offsets, self.sizes, self.which = np.full((3, len(messages.ids)), -1)
        self.missing = len(messages.ids)

    def add(self, bundle: memoryview) -> Ints:
        """Returns which messages the bundle holds."""
        ids, offsets, sizes = _xor.locate(bundle).T
        found: Ints = np.searchsorted(self._ids, ids)
        if (found == len(self._ids)).any() or (self._ids[found] != ids).any():
            raise ProtocolError("a worker sent a message that the design does not have")
        self.offsets[found], self.sizes[found], self.which[found] = (
            offsets,
            sizes,
            len(self.bundles),
        )
        self.bundles.append(bundle)
        self.missing -= len(found)
        if self.missing <= 0 and (self.missing or (self.which < 0).any()):
            raise ProtocolError("a worker sent a message twice")
        return found

    def spans(self, chosen: Ints) -> Spans:
        return Spans(self.bundles, self.offsets[chosen], self.sizes[chosen], self.which[chosen])


def _listed_ivs(messages: Messages, segments: Ints) -> tuple[Ints, Ints]:
    """The IVs whose lengths these segments' notes carry, and the words that carry them."""
    firsts = segments[messages.cuts[segments, 2] == 0]
    counts = messages.cuts[firsts, 1] - messages.cuts[firsts, 0]
    return ranges(messages.cuts[firsts, 0], counts), ranges(
        messages.notes[firsts] + NOTE_WORDS, counts
    )


class Coder:
    def __init__(self, itinerary: Itinerary) -> None:
        self._itinerary = itinerary
        outgoing, incoming = itinerary.outgoing, itinerary.incoming
        self._sent_ivs, self._sent_words = _listed_ivs(outgoing, np.arange(len(outgoing.message)))
        is_wanted = incoming.receivers == itinerary.me
        wanted = np.flatnonzero(is_wanted)
        self._wanted_cuts, self._wanted_notes = incoming.cuts[wanted], incoming.notes[wanted]
        self._known_cuts = incoming.cuts[~is_wanted]
        self._known_starts = incoming.starts - np.arange(len(incoming.starts))
        _, self._wanted_words = _listed_ivs(incoming, wanted)
        self._own_ivs = np.arange(len(itinerary.held_files)) * itinerary.workers + itinerary.me

    def encode(self, mapped: Mapped) -> Batch:
        messages, known = self._itinerary.outgoing, self._itinerary.known_ivs
        segments = _xor.Segments(mapped.spans(known), messages.cuts)
        lengths = segments.lengths()
        payload_bytes = np.maximum.reduceat(lengths, messages.starts[:-1])
        header_bytes = messages.header_bytes
        starts = starts_of(header_bytes + payload_bytes)

        words = np.empty(messages.header_starts[-1], "<u4")
        words[messages.header_starts[:-1]] = messages.ids
        words[messages.header_starts[:-1] + 1] = np.diff(starts) - _PREFIX_BYTES
        words[messages.notes] = lengths
        words[messages.notes + 1] = segments.hashes()
        words[self._sent_words] = mapped.lengths(known[self._sent_ivs])

        data = np.empty(starts[-1], np.uint8)
        copy(Spans([words.view(np.uint8)]), Spans([data], starts[:-1], header_bytes))
        payloads = Spans([data], starts[:-1] + header_bytes, payload_bytes)
        _xor.encode(segments, messages.starts, payloads)
        return Batch(messages, data, starts, lengths, payloads.total_bytes)

    def keep_known(self, mapped: Mapped) -> Known:
        """The first half of decoding, which needs no message."""
        segments = _xor.Segments(mapped.spans(self._itinerary.known_ivs), self._known_cuts)
        # The zero closes the last message's segments, of which there may be none.
        longest = np.maximum.reduceat(np.append(segments.lengths(), 0), self._known_starts[:-1])
        longest *= np.diff(self._known_starts) > 0
        starts = starts_of(longest)
        masks = Spans([np.empty(starts[-1], np.uint8)], starts[:-1], longest)
        _xor.encode(segments, self._known_starts, masks)
        return Known(gather(mapped.spans(self._own_ivs)), mapped.lengths(self._own_ivs), masks)

    def read_notes(self, known: Known, arrivals: Arrivals) -> tuple[Ints, Ints]:
        """The headers' words, and the length of this worker's IV of every file."""
        header_bytes = self._itinerary.incoming.header_bytes
        headers = Spans(arrivals.bundles, arrivals.offsets, header_bytes, arrivals.which)
        words = gather(headers).view("<u4").astype(np.int64)
        if (words[self._wanted_notes] > arrivals.sizes - header_bytes).any():
            raise ProtocolError("a worker sent a message that is shorter than its segment")
        lengths = np.empty(self._itinerary.files, np.int64)
        lengths[self._itinerary.held_files] = known.own_lengths
        lengths[self._itinerary.wanted_files] = words[self._wanted_words]
        if words[self._wanted_words].sum() != words[self._wanted_notes].sum():
            raise ReplicaError("the holders of a file disagree on the lengths of its IVs")
        return words, lengths

    def decode(
        self, known: Known, arrivals: Arrivals, words: Ints, lengths: Ints, target: Bytes
    ) -> None:
        """Fill the target with this worker's IVs, in order of file."""
        itinerary = self._itinerary
        starts = starts_of(lengths)

        def places(files: Ints) -> Spans:
            return Spans([target], starts[files], lengths[files])

        copy(Spans([known.own]), places(itinerary.held_files))
        header_bytes = itinerary.incoming.header_bytes
        payloads = Spans(
            arrivals.bundles,
            arrivals.offsets + header_bytes,
            arrivals.sizes - header_bytes,
            arrivals.which,
        )
        each = np.arange(payloads.count + 1)
        whole = np.column_stack(
            [each[:-1], each[1:], np.zeros_like(each[1:]), np.ones_like(each[1:])]
        )
        wanted = _xor.Segments(places(itinerary.wanted_files), self._wanted_cuts)
        _xor.decode(_xor.Segments(known.masks, whole), each, payloads, wanted)
        wrong = wanted.lengths() != words[self._wanted_notes]
        for message in np.flatnonzero(wrong | (wanted.hashes() != words[self._wanted_notes + 1]))[
            :1
        ]:
            group = itinerary.incoming.groups[message]
            raise ReplicaError(f"a segment from group {group} decodes to the wrong hash")
