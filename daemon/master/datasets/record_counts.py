"""How many records the files of a dataset have.

A `put` cannot count them, as it does not parse most formats. So the holders count when that is
first needed, or a shuffle does, and the master remembers it.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np
import trio
from msgspec.structs import replace

from cdcnet.base.arrays import Ints, starts_of
from cdcnet.base.errors import NodeLostError, ReplicaError
from cdcnet.base.tasks import gather
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.membership.member import Member
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.formats import open_codec, open_writer
from cdcnet.model.dataset import Contents
from cdcnet.model.reading import Fingerprint, StoredColumns, digest_of, sampled
from cdcnet.model.records import FormatSpec

_MOST_DATASETS = 64


@dataclass
class _Known:
    counts: dict[int, int] = field(default_factory=dict)  # They go by the file's number.
    fingerprints: dict[tuple[str, ...], Fingerprint] = field(default_factory=dict)  # by columns
    counting: trio.Lock = field(default_factory=trio.Lock)


class RecordCounts:
    def __init__(self, registry: WorkerRegistry, locator: ReplicaLocator) -> None:
        self._registry = registry
        self._locator = locator
        # A folder is one version of a dataset, which never changes. It may be read in two formats.
        self._known: OrderedDict[tuple[str, str], _Known] = OrderedDict()

    def first_records(self, folder: str, read_as: FormatSpec, files: int) -> list[int] | None:
        """Returns the number of each file's first record, if that is known."""
        known = self._known.get((folder, read_as.name))
        if not known or any(number not in known.counts for number in range(files - 1)):
            return None
        return list(accumulate((known.counts[number] for number in range(files - 1)), initial=0))

    def remember(self, folder: str, read_as: FormatSpec, first_records: Sequence[int]) -> None:
        """Only a verified attempt may say so, as a damaged replica could have been miscounted."""
        self._entry(folder, read_as).counts.update(enumerate(np.diff(first_records).tolist()))

    async def of_files(self, contents: Contents) -> list[int | None]:
        """A file with no intact replica on the nodes that are up has no count."""
        known = self._entry(contents.folder, contents.format)
        if record_bytes := open_codec(contents.format).record_bytes:
            known.counts = {file.number: file.size // record_bytes for file in contents.files}

        def count(member: Member, numbers: list[int]) -> Awaitable[list[int | None]]:
            files = [replace(contents.files[number], holders=()) for number in numbers]
            return member.picking.count_records(contents.folder, contents.format, files)

        async with known.counting:
            if len(known.counts) < len(contents.files):
                await self._ask(contents, range(len(contents.files)), known.counts, count)
        return [known.counts.get(file.number) for file in contents.files]

    async def fingerprint(
        self, contents: Contents, counts: Ints, columns: tuple[str, ...]
    ) -> Fingerprint | list[int]:
        """It returns the files that it needs and cannot read, if there are any."""
        known, starts = self._entry(contents.folder, contents.format), starts_of(counts)
        numbers, hashes = sampled(int(starts[-1])), dict[int, int]()
        files = starts.searchsorted(numbers, "right") - 1

        def hash_some(member: Member, places: list[int]) -> Awaitable[list[int | None]]:
            rows = (numbers - starts[files])[places].tolist()
            of = StoredColumns(contents.folder, columns)
            return member.picking.hash_records(of, files[places].tolist(), rows)

        async with known.counting:
            if columns not in known.fingerprints:
                await self._ask(contents, files.tolist(), hashes, hash_some)
                if lacking := {int(file) for n, file in enumerate(files) if n not in hashes}:
                    return sorted(lacking)
                found = Fingerprint.of(int(starts[-1]), map(hashes.__getitem__, sorted(hashes)))
                if open_writer(contents.format).concatenates_parts:  # Its files are its records.
                    sizes, contents_hashes = zip(
                        *((f.size, f.hash) for f in contents.files), strict=True
                    )
                    found = found._replace(
                        cuts=digest_of(sizes), content=digest_of(contents_hashes)
                    )
                known.fingerprints[columns] = found
        return known.fingerprints[columns]

    def _entry(self, folder: str, read_as: FormatSpec) -> _Known:
        key = folder, read_as.name
        known = self._known[key] = self._known.pop(key, _Known())
        if len(self._known) > _MOST_DATASETS:
            self._known.popitem(last=False)
        return known

    async def _ask(
        self,
        contents: Contents,
        files: Sequence[int],
        answers: dict[int, int],
        ask: Callable[[Member, list[int]], Awaitable[list[int | None]]],
    ) -> None:
        """Each question is about a file, and goes to its least busy holder, and then to others.

        `ask` gets some of the questions' numbers, by which the `answers` go too.
        """
        members = self._registry.members
        located = (await self._locator.locate_dataset(contents)).located(list(members))
        untried = [list(located[file].holders) for file in files]

        async def ask_of(node: int, questions: list[int]) -> None:
            with suppress(NodeLostError, ReplicaError):
                each = zip(questions, await ask(members[node], questions), strict=True)
                answers.update((one, answer) for one, answer in each if answer is not None)

        while due := [one for one, nodes in enumerate(untried) if nodes and one not in answers]:
            work: dict[int, list[int]] = defaultdict(list)
            for question in due:
                node = min(untried[question], key=lambda one: len(work.get(one, ())))
                untried[question].remove(node)
                work[node].append(question)
            await gather(lambda item: ask_of(*item), work.items())
