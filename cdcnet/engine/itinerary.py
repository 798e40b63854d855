"""One worker's part in a design, as tables: what it holds, sends and receives in every round.

A message is its id and the length of the rest, a note for each segment, and the payload. A note is
the segment's length and hash; the note of a V's first segment adds the length of each IV in it.
All of these are little-endian 32-bit words.
"""

from dataclasses import dataclass

import numpy as np

from cdcnet.base.arrays import Flags, Ints, starts_of
from cdcnet.schemes.model import Design
from cdcnet.specs.design import NOBODY

PREFIX_WORDS = 2
NOTE_WORDS = 2


@dataclass(frozen=True)
class Messages:
    """Messages in order of id. `starts` says which segments each has; the rest is by segment."""

    ids: Ints
    starts: Ints
    senders: Ints  # by message
    groups: Ints  # by message
    header_starts: Ints  # in words, with all the headers laid end to end
    message: Ints
    receivers: Ints
    cuts: Ints  # rows for the Segments kernel, over `known_ivs` or `wanted_files`
    notes: Ints  # in words, as `header_starts`

    @property
    def header_bytes(self) -> Ints:
        return 4 * np.diff(self.header_starts)


class Itinerary:
    def __init__(self, design: Design, me: int, coded: bool) -> None:
        self.me = me
        self.workers = design.workers
        self.files = design.files
        self._coded = coded
        self._groups = np.flatnonzero((design.members == me).any(axis=1))
        self._members = design.members[self._groups]
        self.peers: list[int] = np.setdiff1d(self._members, [me, NOBODY]).tolist()
        # The extra entry maps HELD, which is -1, to no group.
        local = np.full(design.groups + 1, -1)
        local[self._groups] = np.arange(len(self._groups))

        self.held_files = np.flatnonzero(design.holds[:, me])
        self.counts_file: Flags = design.first_holders[self.held_files] == me

        routes = local[design.routes[self.held_files]]
        self.keeps = (routes >= 0).astype(np.uint8)
        self.keeps[:, me] = 1
        row, receiver = np.nonzero(routes >= 0)
        order, self._known_starts = self._by_value(routes[row, receiver], receiver)
        self.known_ivs = (row * self.workers + receiver)[order]

        lacked = np.flatnonzero(~design.holds[:, me])
        groups = local[design.routes[lacked, me]]
        order, self._wanted_starts = self._by_value(groups, np.full(len(lacked), me))
        self.wanted_files = lacked[order]

        present = self._members != NOBODY
        mine = self._members == me
        self.outgoing = self._messages(mine, present)
        self.incoming = self._messages(present & ~mine, present if coded else mine)

    def _by_value(self, groups: Ints, receivers: Ints) -> tuple[Ints, Ints]:
        """The order that brings the IVs of each V(S,k) together, and where each V starts."""
        slots = (self._members[groups] == receivers[:, None]).argmax(axis=1)
        values = groups * self._members.shape[1] + slots
        counts = np.bincount(values, minlength=self._members.size)
        return np.argsort(values, kind="stable"), starts_of(counts)

    def _messages(self, sending: Flags, receiving: Flags) -> Messages:
        width = self._members.shape[1]
        pairs = sending[:, :, None] & receiving[:, None, :] & ~np.eye(width, dtype=bool)
        group, sender, slot = np.nonzero(pairs)
        receivers = self._members[group, slot]
        ids = self._groups[group] * width + sender
        if not self._coded:
            ids = ids * width + slot
        opens = np.diff(ids, prepend=-1) != 0
        firsts, message = np.flatnonzero(opens), opens.cumsum() - 1

        value, wanted = group * width + slot, receivers == self.me
        cuts = np.empty((len(ids), 4), np.int64)
        for column in (0, 1):
            cuts[:, column] = np.where(
                wanted, self._wanted_starts[value + column], self._known_starts[value + column]
            )
        cuts[:, 2] = sender - (sender > slot)
        cuts[:, 3] = ((self._members != NOBODY).sum(axis=1) - 1)[group]
        words = NOTE_WORDS + (cuts[:, 1] - cuts[:, 0]) * (cuts[:, 2] == 0) + PREFIX_WORDS * opens
        word_starts = starts_of(words)
        starts = np.append(firsts, len(ids))
        return Messages(
            ids=ids[firsts],
            starts=starts,
            senders=self._members[group[firsts], sender[firsts]],
            groups=self._groups[group[firsts]],
            header_starts=word_starts[starts],
            message=message,
            receivers=receivers,
            cuts=cuts,
            notes=word_starts[:-1] + PREFIX_WORDS * opens,
        )
