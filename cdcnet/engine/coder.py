"""The encode and decode stages: from a round's IVs to messages, and from messages to IVs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cdcnet import _xor
from cdcnet.base._spans import Spans, copy
from cdcnet.base.arrays import Bytes, Ints, SpareBuffer, first, ranges, starts_of
from cdcnet.base.errors import ReplicaError
from cdcnet.base.threads import ONE_THREAD, Result, Threads
from cdcnet.engine.mapped import Mapped
from cdcnet.engine.packer import Packer
from cdcnet.engine.shuffle_plan import SegmentCuts, ShufflePlan
from cdcnet.proto.bundles import Arrivals, Batch
from cdcnet.proto.headers import Notes


@dataclass(frozen=True)
class Known:
    """All that decoding needs of a round's IVs, which is far less than the IVs."""

    own: Bytes  # this worker's IVs of the files that it holds
    own_lengths: Ints
    masks: Spans  # Each is the XOR of an incoming message's segments for other workers.


class Decoded(NamedTuple):
    """This worker's IVs of one round, in order of file."""

    lengths: Ints
    data: Bytes  # end to end
    received_bytes: int  # These are the bytes that came from other workers.


class Coder:
    def __init__(
        self,
        shuffle_plan: ShufflePlan,
        threads: Threads = ONE_THREAD,
        packer: Packer | None = None,
    ) -> None:
        self._threads = threads
        self._packer = packer
        self._own_buffers = SpareBuffer()
        self._round_buffers = SpareBuffer()
        self._shuffle_plan = shuffle_plan
        sent = shuffle_plan.outgoing_cuts
        self._listed_ivs = shuffle_plan.known_ivs[ranges(sent.first, sent.listed_ivs)]
        self._own_ivs = (
            np.arange(len(shuffle_plan.held_files)) * shuffle_plan.workers + shuffle_plan.me
        )

        # Each incoming message has one segment that this worker wants, and it knows the rest.
        incoming = shuffle_plan.incoming
        is_wanted, cuts = incoming.receivers == shuffle_plan.me, shuffle_plan.incoming_cuts.table()
        self._sent_cuts = sent.table()
        self._wanted_cuts, self._known_cuts = cuts[is_wanted], cuts[~is_wanted]
        self._known_starts = starts_of(incoming.receiver_counts - 1)
        self._mask_cuts = SegmentCuts.whole(len(incoming.ids)).table()
        self._mask_starts = np.arange(len(incoming.ids) + 1)

    def as_shuffled(self, mapped: Mapped) -> Mapped:
        """What `encode` and `keep_known` take."""
        return self._packer.pack(mapped) if self._packer else mapped

    def encode(self, mapped: Mapped) -> Batch:
        messages = self._shuffle_plan.outgoing
        segments = mapped.segments(self._shuffle_plan.known_ivs, self._sent_cuts)
        notes = Notes(segments.lengths(), self._hashes(segments), mapped.lengths(self._listed_ivs))
        header_bytes = messages.headers.sizes
        payload_bytes = np.maximum.reduceat(notes.lengths, messages.starts[:-1])
        starts = starts_of(header_bytes + payload_bytes)

        data = np.empty(starts[-1], np.uint8)
        messages.headers.write(data, starts, messages.ids, notes)
        payloads = Spans([data], starts[:-1] + header_bytes, payload_bytes)
        self._spread(partial(_xor.encode, segments, messages.starts, payloads), payloads.count)
        return Batch(messages, data, starts, notes.lengths, payloads.total_bytes)

    def keep_known(self, mapped: Mapped) -> Known:
        """The first half of decoding, which needs no message."""
        segments = mapped.segments(self._shuffle_plan.known_ivs, self._known_cuts)
        # The zero closes the last message's segments, of which there may be none.
        longest = np.maximum.reduceat(np.append(segments.lengths(), 0), self._known_starts[:-1])
        longest *= np.diff(self._known_starts) > 0
        starts = starts_of(longest)
        masks = Spans([np.empty(starts[-1], np.uint8)], starts[:-1], longest)
        self._spread(partial(_xor.encode, segments, self._known_starts, masks), masks.count)
        own_ivs = mapped.spans(self._own_ivs)
        own = self._own_buffers.take(own_ivs.total_bytes)
        copy(own_ivs, Spans([own]))
        return Known(own, mapped.lengths(self._own_ivs), masks)

    @contextmanager
    def decode(self, known: Known, arrivals: Arrivals) -> Iterator[Decoded]:
        """Afterwards, its buffers serve other rounds."""
        if len(self._shuffle_plan.wanted_files):
            decoded = self._with_received(known, arrivals)
            self._own_buffers.give_back(known.own)
            yield decoded
            self._round_buffers.give_back(decoded.data)
        else:
            yield Decoded(known.own_lengths, known.own, 0)
            self._own_buffers.give_back(known.own)

    def _with_received(self, known: Known, arrivals: Arrivals) -> Decoded:
        notes, packer = arrivals.notes(), self._packer
        held, wanted = self._shuffle_plan.held_files, self._shuffle_plan.wanted_files
        if notes.iv_lengths.sum() != notes.lengths.sum():
            raise ReplicaError("the holders of a file disagree on the lengths of its IVs")
        lengths = np.empty(self._shuffle_plan.files, np.int64)
        lengths[held], lengths[wanted] = known.own_lengths, notes.iv_lengths
        if packer:
            packed, bounds = np.empty(notes.lengths.sum(), np.uint8), starts_of(notes.iv_lengths)
            self._unmask(known, arrivals, notes, Spans([packed], bounds[:-1], notes.iv_lengths))
            lengths[wanted] = packer.iv_lengths(packed, notes.iv_lengths)
        starts = starts_of(lengths)
        data = self._round_buffers.take(int(starts[-1]))
        copy(Spans([known.own]), Spans([data], starts[held], lengths[held]))
        targets = starts[wanted], lengths[wanted]
        if packer:
            packer.unpack(packed, notes.iv_lengths, data, *targets)
        else:
            self._unmask(known, arrivals, notes, Spans([data], *targets))
        return Decoded(lengths, data, int(lengths[wanted].sum()))

    def _unmask(self, known: Known, arrivals: Arrivals, notes: Notes, targets: Spans) -> None:
        """A payload XOR its mask is the wanted segment, which goes straight to its IVs' targets."""
        masks = _xor.Segments(known.masks, self._mask_cuts)
        wanted = _xor.Segments(targets, self._wanted_cuts)
        payloads = arrivals.payloads()
        self._spread(partial(_xor.decode, masks, self._mask_starts, payloads, wanted), wanted.count)

        is_wrong = (wanted.lengths() != notes.lengths) | (self._hashes(wanted) != notes.hashes)
        if (message := first(is_wrong)) is not None:
            group = self._shuffle_plan.incoming.groups[message]
            raise ReplicaError(f"a segment from group {group} decodes to the wrong hash")

    def release(self) -> None:
        self._own_buffers, self._round_buffers = SpareBuffer(), SpareBuffer()

    def _hashes(self, segments: _xor.Segments) -> Ints:
        return np.concatenate(self._spread(segments.hashes, segments.count))

    def _spread(self, work: Callable[[slice], Result], count: int) -> list[Result]:
        return self._threads.each(work, self._threads.shares_of(count))
