"""Unequal cuts of a group's Vs, which leave little or no padding.

A message is as long as its longest segment, so with equal cuts the group's longest V sets the
length of all of them but one. Yet the member that gets the longest V sends none of it. It can send
less, and the others more.

Let g members send T bytes in all. Member k must get its V from the others, so it may itself send at
most T - |V(S,k)|. Those amounts add up to T or more once T is the longest V, and the sum of the Vs
over g - 1. No cuts do with less, and cutting each V in proportion to those amounts reaches that.
"""

import numpy as np

from cdcnet.base.arrays import Bytes, Ints
from cdcnet.engine.shuffle_plan import SegmentCuts
from cdcnet.model.design import NOBODY
from cdcnet.proto.bundles import Messages

_MOST_WEIGHT = 255


def first_senders(members: Ints) -> Ints:
    """Who sends the first segment of each V. Every table here has the shape of `members`."""
    senders = members[:, [1] + [0] * (members.shape[1] - 1)]
    return np.where(members == NOBODY, NOBODY, senders)


def sender_weights(members: Ints, value_bytes: Ints) -> Bytes:
    """How much of the others' Vs each member is to send, in proportion."""
    present = members != NOBODY
    total = np.maximum(value_bytes.max(axis=1), value_bytes.sum(axis=1) / (present.sum(axis=1) - 1))
    amounts = (total[:, None] - value_bytes) * present
    scaled = amounts * _MOST_WEIGHT / np.maximum(amounts.max(axis=1, keepdims=True), 1e-9)
    weights: Bytes = (scaled.round().clip(min=1) * present).astype(np.uint8)
    return weights


def weighted_cuts(
    members: Ints, groups: Ints, messages: Messages, cuts: SegmentCuts, weights: Bytes
) -> Ints:
    """Like `cuts.table()`. The `members` and the `weights` have a row for each of the `groups`."""
    rows = np.searchsorted(groups, messages.groups)[messages.message]
    receivers = (members[rows] == messages.receivers[:, None]).argmax(axis=1)
    senders = cuts.part + (cuts.part >= receivers)
    sums = weights.cumsum(axis=1, dtype=np.int64)
    stops = sums[rows, senders] - weights[rows, receivers] * (receivers < senders)
    wholes = sums[rows, -1] - weights[rows, receivers]
    return np.column_stack([cuts.first, cuts.end, stops - weights[rows, senders], stops, wholes])
