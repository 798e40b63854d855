"""One worker's part in a design, as tables: what it holds, sends and receives in every round.

Take FLCD on workers 0, 1 and 2. They are the one group, and each lacks one file, so each V(S,k) is
one IV. A V is cut into a segment for each other member, in rising order of member:

    message   sender   its segments
    0         0        the first half of V(S,1), the first half of V(S,2)
    1         1        the first half of V(S,0), the second half of V(S,2)
    2         2        the second half of V(S,0), the second half of V(S,1)

For worker 0, `outgoing` is message 0, and `incoming` is messages 1 and 2. In each of those it
*wants* the half of V(S,0), and *knows* the other segment, since it has mapped that file itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from cdcnet.base.arrays import Flags, Ints, starts_of
from cdcnet.base.limits import MIB
from cdcnet.coding.schemes.model import Design
from cdcnet.model.design import NOBODY
from cdcnet.proto.bundles import Messages
from cdcnet.proto.headers import Headers

_SMALL_FILE_BYTES = 2 * MIB
_GOLDEN_RATIO = 0.6180339887


class SegmentCuts(NamedTuple):
    """By segment: it is number `part` of `parts` near-equal cuts of the IVs `first` up to `end`.

    Those count in `wanted_files` if the segment is for this worker, and else in `known_ivs`.
    """

    first: Ints
    end: Ints
    part: Ints
    parts: Ints

    @classmethod
    def whole(cls, count: int) -> Self:
        """Each of `count` pieces as one segment."""
        each = np.arange(count)
        return cls(each, each + 1, np.zeros_like(each), np.ones_like(each))

    @property
    def listed_ivs(self) -> Ints:
        """How many IVs' lengths each segment's note has: those of a V go with its first segment."""
        return np.where(self.part == 0, self.end - self.first, 0)

    def table(self) -> Ints:
        """Returns a row for each segment, as the Segments kernel takes them."""
        return np.column_stack(self)


class ShufflePlan:
    def __init__(self, design: Design, me: int, coded: bool, trimmed: bool = False) -> None:
        """Messages that come `trimmed` have only this worker's note."""
        self.me = me
        self.workers = design.workers
        self.files = design.files
        self._coded = coded
        # `members` has a row for each of this worker's groups, and a column for each member.
        self.groups = np.flatnonzero((design.members == me).any(axis=1))
        self.members = design.members[self.groups]
        self._columns = self.members.shape[1]
        self.peers: list[int] = np.setdiff1d(self.members, [me, NOBODY]).tolist()
        # The extra entry maps HELD, which is -1, to no group.
        local = np.full(design.groups + 1, -1)
        local[self.groups] = np.arange(len(self.groups))

        self.held_files = np.flatnonzero(design.holds[:, me])
        self.counts_file: Flags = design.first_holders[self.held_files] == me

        # The IVs that this worker maps are numbered by held file, and then by worker. Those
        # for others, and the files that it wants, are listed V by V, from these `starts`.
        self._routes = routes = local[design.routes[self.held_files]]
        self.keeps = (routes >= 0).astype(np.uint8)
        self.keeps[:, me] = 1
        row, receiver = np.nonzero(routes >= 0)
        order, self.known_starts = self._by_value(routes[row, receiver], receiver)
        self.known_ivs = (row * self.workers + receiver)[order]

        lacked = np.flatnonzero(~design.holds[:, me])
        groups = local[design.routes[lacked, me]]
        order, self.wanted_starts = self._by_value(groups, np.full(len(lacked), me))
        self.wanted_files = lacked[order]

        present = self.members != NOBODY
        mine = self.members == me
        self.outgoing, self.outgoing_cuts = self._messages(mine, present)
        self.incoming, self.incoming_cuts = self._messages(
            present & ~mine, present if coded else mine
        )
        if trimmed:
            listed = self.incoming_cuts.listed_ivs[self.incoming.receivers == me]
            headers = Headers(np.arange(len(listed) + 1), listed, np.ones(len(listed), bool))
            self.incoming = replace(self.incoming, headers=headers)

    def held_spans(self, cuts: Ints) -> list[range]:
        """Returns the range of the input that each held file covers."""
        return list(map(range, cuts[self.held_files].tolist(), cuts[self.held_files + 1].tolist()))

    def round_ends(self, cuts: Ints, marks: Sequence[int]) -> Iterator[Ints]:
        """For each round, where each held file's piece ends. Rounds end at these rising `marks`.

        Small files that serve the same Vs are divided as if they were one, so that most are read in
        a single round. They are mixed, so that the first round is a fair sample of the keys.
        """
        starts, sizes = cuts[self.held_files], np.diff(cuts)[self.held_files]
        apart = np.where(sizes < _SMALL_FILE_BYTES, -1, self.held_files)
        keys = np.column_stack([self._routes, apart])
        order = np.lexsort([self.held_files * _GOLDEN_RATIO % 1, *keys.T])
        is_first = np.diff(keys[order], axis=0, prepend=-2).any(axis=1)
        bounds = starts_of(sizes[order])
        runs, run_bounds = is_first.cumsum() - 1, bounds[np.append(is_first, True)]
        places = np.argsort(order)
        before, totals = (bounds[:-1] - run_bounds[runs])[places], np.diff(run_bounds)[runs][places]
        for mark in marks:
            yield starts + (totals * mark // marks[-1] - before).clip(0, sizes)

    def _by_value(self, groups: Ints, receivers: Ints) -> tuple[Ints, Ints]:
        """The order that brings the IVs of each V(S,k) together, and where each V starts."""
        columns = (self.members[groups] == receivers[:, None]).argmax(axis=1)
        values = self._value_numbers(groups, columns)
        counts = np.bincount(values, minlength=self.members.size)
        return np.argsort(values, kind="stable"), starts_of(counts)

    def _value_numbers(self, groups: Ints, receiver_columns: Ints) -> Ints:
        return np.asarray(groups * self._columns + receiver_columns)

    def _messages(self, sending: Flags, receiving: Flags) -> tuple[Messages, SegmentCuts]:
        """From the columns that are `sending` to the others of their group that are `receiving`."""
        # There is a segment for each such pair of columns.
        pairs = sending[:, :, None] & receiving[:, None, :] & ~np.eye(self._columns, dtype=bool)
        group, sender_column, receiver_column = np.nonzero(pairs)
        senders, receivers = (
            self.members[group, sender_column],
            self.members[group, receiver_column],
        )
        cuts = self._cuts(group, sender_column, receiver_column)

        # A sender's segments in one group make one message. With no coding, each is its own.
        ids = self.groups[group] * self._columns + sender_column
        if not self._coded:
            ids = ids * self._columns + receiver_column
        opens_message = np.diff(ids, prepend=-1) != 0
        firsts = np.flatnonzero(opens_message)
        starts = np.append(firsts, len(ids))

        concerns_me = (senders == self.me) | (receivers == self.me)
        messages = Messages(
            ids=ids[firsts],
            senders=senders[firsts],
            groups=self.groups[group[firsts]],
            starts=starts,
            headers=Headers(starts, cuts.listed_ivs, concerns_me),
            message=opens_message.cumsum() - 1,
            receivers=receivers,
        )
        return messages, cuts

    def _cuts(self, group: Ints, sender_column: Ints, receiver_column: Ints) -> SegmentCuts:
        value = self._value_numbers(group, receiver_column)
        is_wanted = self.members[group, receiver_column] == self.me

        def start_of(values: Ints) -> Ints:
            return np.where(is_wanted, self.wanted_starts[values], self.known_starts[values])

        group_sizes = (self.members != NOBODY).sum(axis=1)
        return SegmentCuts(
            first=start_of(value),
            end=start_of(value + 1),
            # The sender's column, not counting the receiver's.
            part=np.where(sender_column > receiver_column, sender_column - 1, sender_column),
            parts=group_sizes[group] - 1,
        )
