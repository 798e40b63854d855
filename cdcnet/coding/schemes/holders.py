"""Who holds the files of a dataset, which may have any number of them.

Each file has the holders and the groups of one of its design's files, which is called its template.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate, chain
from math import ceil, isclose

import numpy as np
from msgspec.structs import replace

from cdcnet.base.arrays import Flags, Ints, proportional_cuts
from cdcnet.base.errors import JobError
from cdcnet.base.limits import MAX_DESIGN_CELLS
from cdcnet.coding import schemes
from cdcnet.coding.schemes import tables
from cdcnet.coding.schemes.model import Design, first_holders
from cdcnet.model.dataset import Contents, numbered_anew
from cdcnet.model.design import Labels
from cdcnet.model.records import LongRecords

_MOST_WEIGHED_PIECES = 1024  # Later ones follow the same pattern.
# An appended file has up to this part of what one of the design's files then stands for.
_APPENDED_SHARE = 1 / 3
# With so many files, a worker has its share of every hundredth of the input, within about 3%.
_HELD_FILES = 768
_JOB_FILE_FACTOR = 256  # Small files cost a job more, and any r but 2 is chosen for jobs.


def with_files(design: Design, templates: Ints, weights: Ints | None = None) -> Design:
    """A design whose file n has the holders and the groups of this design's file `templates[n]`."""
    weights = np.ones(len(templates), np.int64) if weights is None else weights.clip(min=1)
    return Design(design.routes[templates], design.members, weights, design.shares)


def part_bounds(parts: int, weights: Sequence[int], nodes: Sequence[int]) -> Ints:
    """The first part of each of the rising `nodes`, and then the number of parts.

    `weights` are those of all the listed workers, from node 1 on. The parts of one that is missing
    go to the next, so that no other part moves.
    """
    bounds = proportional_cuts(parts, np.array(weights, np.int64))[[0, *nodes]]
    bounds[-1] = parts
    return bounds


def owners_of(bounds: Ints) -> Ints:
    """The worker of each part."""
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


def design_tables(contents: Contents) -> Design:
    """The design whose files are a dataset's templates."""
    design = tables.unpack(contents.tables) if contents.tables else schemes.build(contents.design)
    if not contents.templates and design.files != len(contents.files):
        raise JobError(
            f"the scheme {contents.design.scheme} has changed", "get the dataset and put it again"
        )
    return design


def templates_of(contents: Contents) -> Ints:
    return np.array(contents.templates or range(len(contents.files)), np.int64)


def design_of(contents: Contents) -> Design:
    """It has a file for each of the dataset's."""
    design, sizes = design_tables(contents), np.array([file.size for file in contents.files])
    return with_files(design, templates_of(contents), sizes) if contents.templates else design


def concatenated(datasets: Sequence[Contents]) -> Contents:
    """One list of all their files. They must be placed alike, and the first gives the rest."""
    if len(datasets) == 1:
        return datasets[0]
    designs = {one.tables: design_tables(one) for one in datasets}
    first, *others = designs.values()
    if not all(np.array_equal(first.members, other.members) for other in others):
        raise JobError(
            f"the scheme {datasets[0].design.scheme} has changed", "put the datasets again"
        )
    offsets = dict(
        zip(designs, accumulate((one.files for one in designs.values()), initial=0), strict=False)
    )
    routes, weights = (
        np.concatenate([getattr(one, table) for one in designs.values()])
        for table in ("routes", "weights")
    )
    filled = [one for one in datasets if one.size] or datasets
    return replace(
        datasets[0],
        padding=filled[-1].padding,
        long_records=LongRecords.of(one.long_records for one in datasets),
        tables=tables.pack(Design(routes, first.members, weights, first.shares)),
        files=numbered_anew(file for one in datasets for file in one.files),
        templates=tuple(
            chain(*((templates_of(one) + offsets[one.tables]).tolist() for one in datasets))
        ),
        is_partitioned=False,
    )


def spread_templates(design: Design, cycles: int) -> Ints:
    """The design's files so many times over, in an order in which each worker's recur evenly."""
    if cycles <= 1:
        return np.arange(design.files)
    held = design.weights[:, None] * design.holds
    excess = held - design.weights[:, None] * (held.sum(axis=0) / design.weights.sum())
    ahead, cycle = np.zeros(design.workers), list[int]()
    for _ in range(design.files):
        unevenness = np.square(ahead + excess).sum(axis=1).round(6)
        unevenness[cycle] = np.inf
        cycle.append(int(unevenness.argmin()))
        ahead += excess[cycle[-1]]
    return np.tile(cycle, cycles)


def cycles_for(design: Design, size: int, least_file_bytes: int) -> int:
    """How often the holders must recur for training. It is 1 if the files would be too small."""
    copies = float(design.weights @ design.holds.sum(axis=1) / design.weights.sum())
    cycles = ceil(_HELD_FILES * design.workers / copies / design.files)
    least_file_bytes *= 1 if isclose(copies, 2) else _JOB_FILE_FACTOR
    files = cycles * design.files
    fits = files * least_file_bytes <= size and 2 * files * design.workers <= MAX_DESIGN_CELLS
    return cycles if fits and copies < design.workers else 1


def appended_files(
    design: Design, stored: Ints, size: int, least_file_bytes: int
) -> tuple[Ints, Ints]:
    """The template and weight of each file for `size` more bytes. Each template has `stored` ones.

    A small addition gets few files, as every file costs each job some time. They fill the emptiest
    templates to one level, so that the messages stay nearly as even as after one put. A large
    addition is spread.
    """
    total = int(stored.sum()) + size
    if (cycles := round(cycles_for(design, total, least_file_bytes) * size / total)) > 1:
        templates = spread_templates(design, cycles)
        return templates, design.weights[templates]
    count = ceil(size * design.files / (_APPENDED_SHARE * total))
    levels = stored / design.weights
    templates = np.argsort((levels / (levels.max() or 1)).round(3), kind="stable")[:count]
    while True:
        weights = design.weights[templates] / design.weights[templates].sum()
        added = (stored[templates].sum() + size) * weights - stored[templates]
        if (added > 0).all():
            return templates, np.ceil(added).astype(np.int64)
        templates = templates[added > 0]


def choose_templates(design: Design, pieces: int, holders: Mapping[int, int]) -> Ints:
    """A template for each piece that cannot be cut. Some have a worker among their `holders`.

    A message is as long as its longest V, so each piece goes where it lengthens the fewest. That
    finds the files that code together even if there are too few pieces to fill them all. No worker
    gets more than its share of the pieces if that can be helped, since it has to compute them.
    """
    files, workers = np.nonzero(~design.holds)
    groups = design.routes[files, workers]
    places = (design.members[groups] == workers[:, None]).argmax(axis=1)
    values, held = np.zeros(design.members.shape), np.zeros(design.workers)
    shares, templates = design.shares / design.shares.mean(), np.empty(pieces, np.int64)
    weighed = min(pieces, _MOST_WEIGHED_PIECES)
    fair = weighed * (design.weights / design.weights.sum()) @ design.holds
    for piece in range(pieces):
        if piece >= _MOST_WEIGHED_PIECES and piece not in holders:
            templates[piece] = templates[piece % _MOST_WEIGHED_PIECES]
            continue
        longest = values.max(axis=1, initial=0)[groups]
        growth = (values[groups, places] + shares[workers] - longest).clip(min=0)
        added = np.bincount(files, growth, design.files).round(6)
        is_barred = ~design.holds[:, holders[piece]] if piece in holders else added < 0
        overloads = design.holds @ (held + 1 - np.ceil(fair.round(6))).clip(min=0)
        file = templates[piece] = np.lexsort([design.holds @ held, added, overloads, is_barred])[0]
        own = files == file
        values[groups[own], places[own]] += shares[workers[own]]
        held += design.holds[file]
    return templates


def topped_up(
    holds: Flags, file_weights: Ints, copies: Ints | int, labels: Labels, able: Flags | None = None
) -> Flags:
    """These holders, and more of the workers that are `able`, until each file has its `copies`.

    A copy goes to a zone that has fewest, and there to the worker that then stores least for its
    weight. Ties go to the worker that follows a holder.
    """
    workers, firsts = holds.shape[1], first_holders(holds)
    able = np.ones(workers, bool) if able is None else able
    holds, copies = holds & able, np.minimum(np.broadcast_to(copies, len(holds)), able.sum())
    zones, weights = np.array(labels.zones or [0] * workers), np.array(labels.weights or 1)
    stored = file_weights @ holds
    for count in range(copies.max()):
        for file in np.flatnonzero((holds.sum(axis=1) == count) & (copies > count)):
            in_zone = np.bincount(zones, holds[file])[zones]
            distance = (np.arange(workers) - firsts[file]) % workers
            level = (stored + file_weights[file]) / weights
            worker = np.lexsort([distance, level, in_zone, holds[file] | ~able])[0]
            holds[file, worker] = True
            stored[worker] += file_weights[file]
    return holds
