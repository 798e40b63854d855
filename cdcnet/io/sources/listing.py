"""An input before it is inspected: what the workers list, its format's name, and its lots."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from cdcnet import formats
from cdcnet.base.errors import (
    ClusterError,
    InputError,
    NodeLostError,
)
from cdcnet.base.limits import MIB
from cdcnet.base.text import counted
from cdcnet.formats import compression
from cdcnet.formats.part_folders import is_part
from cdcnet.formats.writer import NO_HEADER
from cdcnet.io.sources.base import Answer, Context, Remote
from cdcnet.io.sources.folders import STDIN, require_few
from cdcnet.model.options import ReadOptions
from cdcnet.model.splits import Listing, Split

if TYPE_CHECKING:
    from cdcnet.io.sources.splits import SplitSource

# A split reads its file's header and a little past its ends, which should stay a few percent.
_LEAST_LOT_BYTES = 4 * MIB
_LEAST_SPLIT_BYTES = MIB
_REQUEST_BYTES = 64 * 1024  # Asking for one more file takes as long as reading so many.


def listed_by_workers(source: "SplitSource", remote: Remote) -> Listing:
    """The input is the first worker's splits, then the second's, and so on."""
    labels, packed = remote.labels(), source.packed()

    def list_all() -> dict[int, Listing]:
        answers = remote.ask([(node, lambda worker: worker.list_splits(packed)) for node in labels])
        return dict(zip(labels, map(of_an_owner, answers), strict=True))

    listed = list_all()
    if remote.await_writers([path for one in listed.values() for path in one.searched]):
        listed = list_all()
    for name in source.names:
        if all(name in one.unmatched for one in listed.values()):
            raise InputError(
                f"{name} matches no file under any worker's --share folders",
                "check the path, and the --share flags of cdcnetd",
            )
    hosts: dict[tuple[str, str], dict[int, None]] = defaultdict(dict)
    for node, one in listed.items():
        for split in one.splits:
            hosts[split[:2]][node] = None
    splits = [
        split._replace(hosts=its_hosts)
        for node, one in listed.items()
        for split in one.splits
        if (its_hosts := tuple(hosts[split[:2]]))[0] == node
    ]
    require_few(len(splits))
    notes = [f"on {labels[node]}, {note}" for node, one in listed.items() for note in one.notes]
    if shared := {split.name for split in splits if split.hosts[1:]}:
        more = f" and {len(shared) - 1} more" if len(shared) > 1 else ""
        notes.append(
            f"several workers see the very same {min(shared)}{more}, and each was read once"
        )
    if without := [labels[node] for node, one in listed.items() if not one.splits]:
        others = f" and {counted(len(without) - 1, 'other worker')}" if len(without) > 1 else ""
        notes.append(f"no input was found on {without[0]}{others}")
    shown = {one.format for one in listed.values() if one.splits}
    return Listing(splits, notes, shown.pop() if len(shown) == 1 else None)


def of_an_owner(answer: Answer | NodeLostError) -> Answer:
    if isinstance(answer, NodeLostError):
        raise ClusterError(answer.cause, answer.remedy).at(
            "an input on the workers needs every worker, as any may have some of it"
        )
    return answer


def options_for(listing: Listing, context: Context) -> ReadOptions:
    """They name the format."""
    options, follows = context.options.reading, context.follows
    marked = _format_name([split.name for split in listing.splits], listing.format, context)
    name = marked.removesuffix(NO_HEADER)
    if name != marked and options.header_row is None:
        options = replace(options, header_row=0)
    options.refuse_all_but(name, (inspector := formats.inspector_for(name)).options)
    if follows and follows.name == name:
        # Almost any bytes can be read in the stored encoding, so that would hide another.
        stored = inspector.options_for_copy(follows, options)
        return replace(stored, encoding=options.encoding)
    return replace(options, format=name)


def _format_name(names: Sequence[str], shown: str | None, context: Context) -> str:
    name, fallback = context.options.reading.format, context.default_format
    name = name or formats.format_of_all(names)
    # A job's output is lines to the next job, where that maps no header.
    is_as_lines = fallback == "lines" and (shown or "").endswith(
        (NO_HEADER, formats.STORED_BY_DEFAULT)
    )
    if not (name or is_as_lines or context.follows):
        name = shown
    # Stored end to end, files such as images would lose their names and their bounds.
    are_apart = names[1:] and not all(is_part(Path(one)) for one in names)
    if name := name or (None if fallback == formats.STORED_BY_DEFAULT and are_apart else fallback):
        return name
    what = "standard input" if names == [STDIN] else names[0] if len(names) == 1 else "the input"
    require_one_format({name: formats.format_by_extension(name) for name in names})
    if fallback:
        what = f"{names[0]} and {len(names) - 1:,} more, which would be stored as one run of bytes"
        remedy = f"files for a record for each, webdataset for tar shards, or {formats.names()}"
        raise InputError(f"cannot tell the format of {what}", f"give --format {remedy}")
    raise InputError(f"cannot tell the format of {what}", f"give --format {formats.names()}")


def require_one_format(kinds: Mapping[str, str | None]) -> None:
    if len(counts := Counter(kinds.values())) > 1:
        usual = next(kind for kind, _ in counts.most_common() if kind)
        odd = next(name for name in kinds if kinds[name] != usual)
        raise InputError(
            f"cannot tell the format of the input, as {odd} does not seem to be {usual}",
            f"name the files without it, or give --format {formats.names()}",
        )


def divide(files: Sequence[Split], workers: int) -> list[list[Split]]:
    """Returns up to one run of splits for each worker, with about equal work in each."""
    total = sum(one.size + _REQUEST_BYTES for one in files)
    count = max(1, min(workers, total // _LEAST_LOT_BYTES))
    targets = [total * number // count for number in range(1, count)]
    lots: list[list[Split]] = [[] for _ in range(count)]
    start = 0
    for file in files:
        stop = start + file.size + _REQUEST_BYTES
        first, last = bisect_left(targets, start), bisect_left(targets, stop)
        cuts = [0, *(_cut_near(file, at - start) for at in targets[first:last]), file.size]
        spans = {n: ends for n, ends in enumerate(pairwise(cuts), first) if ends[0] < ends[1]}
        for number, (begin, end) in (spans or {first: (0, 0)}).items():
            lots[number].append(file._replace(start=begin, stop=end, siblings=len(spans) or 1))
        start = stop
    return [lot for lot in lots if lot]


def _cut_near(file: Split, position: int) -> int:
    is_inside = _LEAST_SPLIT_BYTES <= position <= file.size - _LEAST_SPLIT_BYTES
    if is_inside and not compression.by_extension(file.name):
        return position
    return 0 if position < file.size / 2 else file.size
