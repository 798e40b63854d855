"""The nodes' trashes seen as one, and the way from there back to a dataset."""

from collections import defaultdict
from dataclasses import dataclass

from cdcnet.base.errors import InputError, JobError
from cdcnet.base.limits import TRASH_LIFETIME_S
from cdcnet.daemon.master.datasets.catalog import BeforeCommit, Catalog
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.membership.member import Member, for_each
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.model.dataset import Contents, TrashEntry
from cdcnet.model.report import Trashed


@dataclass(frozen=True)
class _Version:
    summary: Trashed
    contents: Contents | None  # None if no holder that is up has its manifest


class ClusterTrash:
    def __init__(self, registry: WorkerRegistry, catalog: Catalog, locator: ReplicaLocator) -> None:
        self._registry = registry
        self._catalog = catalog
        self._locator = locator

    async def listing(self) -> tuple[list[Trashed], list[str]]:
        versions = [version.summary for version in await self._versions()]
        return versions, self._doubts()

    async def restore(self, name: str, folder: str | None, before: BeforeCommit) -> list[str]:
        """Bring back that folder, or else the latest version that is whole. Returns notes."""
        versions = [one for one in await self._versions() if one.summary.name == name]
        wanted = [one for one in versions if folder in (None, one.summary.version)]
        if not wanted:
            what = f"version {folder} of {name}" if folder else f"dataset {name}"
            remedies = [*self._doubts(), "`cdcctl ls --trash` lists what it has"]
            raise InputError(f"the trash has no {what}", "; ".join(remedies))
        chosen = next((one for one in wanted if one.summary.copies), None)
        if not (chosen and chosen.contents):
            remedy = "; ".join(self._doubts()) or "the rest is deleted, so put the data again"
            raise JobError(f"the trash has only a part of dataset {name}", remedy)
        notes = []
        if chosen is not wanted[0]:
            notes.append(f"the trash has only a part of a later version of {name}")
        if (present := self._catalog.manifests.get(name)) and present.contents:
            notes.append(f"what {name} held until now is in the trash; restore again to undo this")
        await self._catalog.commit(name, chosen.contents, "restore", before=before)
        return notes

    def _doubts(self) -> list[str]:
        absence = self._registry.describe_absence()
        return [f"{absence}, and may have more of it"] if absence else []

    async def _versions(self) -> list[_Version]:
        """Lists the trash in order of name, and then with the latest first."""
        members = self._registry.members
        answers = await for_each(members.values(), lambda one: one.ask(lambda store: store.trash()))
        holders: dict[str, dict[Member, TrashEntry]] = defaultdict(dict)
        for node, answer in answers.items():
            for folder, entry in answer.items():
                holders[folder][members[node]] = entry
        # A replaced version that is still pinned is on its way there.
        for folder, (name, is_deleted) in self._catalog.postponed.items():
            for member in members.values():
                if folder in member.store_state.folders and not is_deleted:
                    holders[folder][member] = TrashEntry(name, "replaced", TRASH_LIFETIME_S)
        named = self._catalog.named_folders()
        versions = [await self._version(f, holders[f]) for f in sorted(holders.keys() - named)]
        return sorted(versions, key=self._order)

    async def _version(self, folder: str, holders: dict[Member, TrashEntry]) -> _Version:
        first = min(holders.values(), key=lambda entry: entry.seconds_left)
        name, format_name, size, copies, contents = first.dataset, "", 0, 0, None
        manifest = await self._catalog.last_manifest(folder, holders)
        if manifest and (contents := manifest.contents):
            found = await self._locator.locate_dataset(contents)
            name, format_name = manifest.name, contents.format.name
            size, copies = contents.size, found.copies
        summary = Trashed(name, folder, format_name, size, copies, first.reason, first.seconds_left)
        return _Version(summary, contents)

    def _order(self, version: _Version) -> tuple[str, int, float]:
        """A manifest lists its discarded folders in order, whatever the nodes' clocks say."""
        summary = version.summary
        manifest = self._catalog.manifests.get(summary.name)
        discarded = manifest.discarded if manifest else ()
        position = discarded.index(summary.version) if summary.version in discarded else -1
        return summary.name, -position, -summary.seconds_left
