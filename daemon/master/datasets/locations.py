"""Where replicas really are. A manifest only says who was given them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np

from cdcnet.base.arrays import Flags, Ints
from cdcnet.base.errors import JobError
from cdcnet.daemon.master.membership.member import Member, for_each
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.model.dataset import Contents, StoredFile
from cdcnet.model.splits import Home

_NAMED_HOLDERS = 6


@dataclass(frozen=True)
class ReplicaLocations:
    folder: str
    files: Sequence[StoredFile]
    # It marks, by file and node, the replicas that are there and not known to be corrupt.
    holds: Flags

    @property
    def copies(self) -> int:
        return int(self.holds.sum(axis=1).min())

    def lacking_on(self, nodes: Sequence[int]) -> Ints:
        """The files that none of these nodes has."""
        return np.flatnonzero(~self.holds[:, list(nodes)].any(axis=1))

    def located(self, nodes: Sequence[int]) -> list[StoredFile]:
        """Each file with those of the nodes that have it, in their order."""
        return [
            StoredFile(file.number, file.size, file.hash, tuple(compress(nodes, row)))
            for file, row in zip(self.files, self.holds[:, list(nodes)].tolist(), strict=True)
        ]

    def homes(self, nodes: Sequence[int]) -> list[Home]:
        return [Home.of(self.folder, file) for file in self.located(nodes)]


class ReplicaLocator:
    def __init__(
        self, registry: WorkerRegistry, other_versions: Callable[[str], list[str]]
    ) -> None:
        self._registry = registry
        self._other_versions = other_versions
        # By data folder and folder of replicas, as the last scrub found them.
        self._corrupt: dict[tuple[str, str], set[int]] = {}

    async def locate(
        self,
        folders: Mapping[str, Sequence[StoredFile]],
        scrub: bool = False,
        patience_s: float | None = None,
    ) -> list[ReplicaLocations]:
        """Ask every member. With `scrub` they read their replicas, however long that takes."""
        members, every = self._registry.members, list(chain(*folders.values()))
        patience_s = float("inf") if scrub else patience_s
        only = every[0].number if len(every) == 1 else None
        answers = await for_each(
            members.values(),
            lambda member: member.ask(
                lambda store: store.inventory(list(folders), scrub, only), patience_s
            ),
        )
        found = []
        for index, (folder, files) in enumerate(folders.items()):
            holds = np.zeros((len(files), len(self._registry.hosts.nodes)), bool)
            for node, answer in answers.items():
                holds[self._intact(members[node], folder, files, answer[index], scrub), node] = True
            found.append(ReplicaLocations(folder, files, holds))
        return found

    async def locate_dataset(self, contents: Contents, scrub: bool = False) -> ReplicaLocations:
        return (await self.locate({contents.folder: contents.files}, scrub))[0]

    def mended(self, member: Member, folder: str, numbers: Sequence[int]) -> None:
        self._corrupt.get((member.slot.store, folder), set()).difference_update(numbers)

    def _intact(
        self,
        member: Member,
        folder: str,
        files: Sequence[StoredFile],
        present: Sequence[StoredFile],
        scrubbed: bool,
    ) -> list[int]:
        """Returns their places among the files."""
        there, key = {one.number: one for one in present}, (member.slot.store, folder)
        whole = {
            n: file
            for n, file in enumerate(files)
            if file.number in there and there[file.number].size == file.size
        }
        if scrubbed:
            self._corrupt.pop(key, None)
            if corrupt := {
                one.number for one in whole.values() if one.hash != there[one.number].hash
            }:
                self._corrupt[key] = corrupt
        corrupt = self._corrupt.get(key, set())
        return [n for n, file in whole.items() if file.number not in corrupt]

    def describe_loss(
        self, name: str, contents: Contents, numbers: Iterable[int], left_out: Mapping[int, str]
    ) -> JobError:
        """`left_out` has the reason for each worker that could not be used."""
        lost = [contents.files[number] for number in numbers]
        hosts = self._registry.hosts
        by_store = {member.slot.store: node for node, member in self._registry.members.items()}
        reasons = []
        for number in sorted({holder for file in lost for holder in file.holders}):
            slot = contents.slots[number]
            node = by_store.get(slot.store)
            if node is None and slot.address in hosts.addresses:
                node = hosts.addresses.index(slot.address)
            if node is None:
                reasons.append(f"its holder at {slot.address} is no longer in the hosts list")
            else:
                missing = f"the replica on {hosts.label(node)} is missing or corrupt"
                reasons.append(left_out.get(node, missing))
        others = self._other_versions(name)
        remedy = f"; {'; '.join(others)}" if others else ", or put the data again"
        return JobError(
            f"dataset {name} has no intact replica of {len(lost)} of its {len(contents.files)} "
            f"files ({sum(file.size for file in lost):,} bytes, first file {lost[0].number}): "
            f"{'; '.join(reasons[:_NAMED_HOLDERS])}. Bring one of those workers back{remedy}"
        )
