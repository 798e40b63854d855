"""Give each piece of an input that cannot be cut the holders of one of a design's files."""

from collections.abc import Mapping

import numpy as np

from cdcnet.base.arrays import Ints
from cdcnet.schemes.model import Design

_MOST_WEIGHED_PIECES = 1024  # Later ones follow the same pattern.


def assign(design: Design, pieces: int, holders: Mapping[int, int]) -> Ints:
    """Returns a file for each piece. Some pieces have a worker among their `holders` already.

    A message is as long as its longest V, so each piece goes where it lengthens the fewest. That
    finds the files that code together even if there are too few pieces to fill them all. No worker
    gets more than its share of the pieces if that can be helped, since it has to compute them.
    """
    files, workers = np.nonzero(~design.holds)
    groups = design.routes[files, workers]
    places = (design.members[groups] == workers[:, None]).argmax(axis=1)
    values, held = np.zeros(design.members.shape), np.zeros(design.workers)
    shares, models = design.shares / design.shares.mean(), np.empty(pieces, np.int64)
    weighed = min(pieces, _MOST_WEIGHED_PIECES)
    fair = weighed * (design.weights / design.weights.sum()) @ design.holds
    for piece in range(pieces):
        if piece >= _MOST_WEIGHED_PIECES and piece not in holders:
            models[piece] = models[piece % _MOST_WEIGHED_PIECES]
            continue
        longest = values.max(axis=1, initial=0)[groups]
        growth = (values[groups, places] + shares[workers] - longest).clip(min=0)
        added = np.bincount(files, growth, design.files).round(6)
        is_barred = ~design.holds[:, holders[piece]] if piece in holders else added < 0
        overloads = design.holds @ (held + 1 - np.ceil(fair.round(6))).clip(min=0)
        file = models[piece] = np.lexsort([design.holds @ held, added, overloads, is_barred])[0]
        own = files == file
        values[groups[own], places[own]] += shares[workers[own]]
        held += design.holds[file]
    return models
