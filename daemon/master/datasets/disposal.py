"""What becomes of the replicas that no dataset names any more.

They are deleted at once only by the master that has just seen a user give them up, or seen their
job fail. What a node learns from a manifest or from a record on disk might be out of date, as after
a restore from a backup, so that only moves them to its trash.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from cdcnet.model.dataset import Contents, Manifest, TrashReason
from cdcnet.proto.messages import StoreState


class Pins:
    """A user is a client's link, or a job's id."""

    def __init__(self) -> None:
        self._by_user: dict[Hashable, dict[str, Contents]] = defaultdict(dict)

    @property
    def versions(self) -> dict[str, Contents]:
        """They go by their folders."""
        return {folder: one for some in self._by_user.values() for folder, one in some.items()}

    def add(self, user: Hashable, contents: Contents) -> None:
        self._by_user[user][contents.folder] = contents

    def release(self, user: Hashable) -> set[str]:
        """Returns the folders of which it was the last user."""
        return self._by_user.pop(user, {}).keys() - self.versions.keys()


Intent = Literal["write", "repair", "restore"]


class Change(NamedTuple):
    """A commit that this master is making."""

    manifest: Manifest
    dropped_folder: str | None  # The name had this folder until now.
    intent: Intent


class Postponed(NamedTuple):
    """What this master would have done with a folder, had it not been pinned."""

    dataset: str
    is_deleted: bool  # Otherwise it goes to the trash, as the version that was replaced.


def postponed_by(
    change: Change, pinned: Collection[str], earlier: Mapping[str, Postponed]
) -> dict[str, Postponed]:
    """Returns all that is postponed after this commit. It follows `Disposal.add_discarded`."""
    manifest, dropped = change.manifest, change.dropped_folder
    name, contents = manifest.name, manifest.contents
    postponed = {f: one for f, one in earlier.items() if not (contents and contents.folder == f)}
    if not contents or (dropped and change.intent == "write"):
        postponed |= {
            f: Postponed(name, True) for f, one in postponed.items() if one.dataset == name
        }
    if dropped and dropped in pinned:
        postponed[dropped] = Postponed(name, not contents or change.intent == "repair")
    return postponed


@dataclass
class Disposal:
    """The orders for one node. Each folder has a sentence for that node's log."""

    store_state: StoreState
    used_folders: Collection[str]  # A manifest names these, or they are pinned.
    to_trash: dict[str, tuple[TrashReason, str]] = field(default_factory=dict)
    to_delete: dict[str, str] = field(default_factory=dict)

    def add_uncommitted(self, folder: str, is_of_this_run: bool) -> None:
        if is_of_this_run:
            self._delete([folder], "its job never committed")
        else:
            self._trash([folder], "uncommitted", "its master stopped before it had committed it")

    def add_discarded(
        self, manifest: Manifest, change: Change | None, postponed: Mapping[str, Postponed]
    ) -> None:
        name = manifest.name
        why = f"dataset {name} was {'replaced' if manifest.contents else 'removed'}"
        self._trash(manifest.discarded, "late", why)
        for folder in filter(postponed.get, manifest.discarded):
            if postponed[folder].is_deleted:
                self._delete([folder], why)
            else:
                self._trash([folder], "replaced", why)
        if change and change.manifest.version == manifest.version:
            self._add_change(change, why)

    def _add_change(self, change: Change, why: str) -> None:
        manifest, folder = change.manifest, change.dropped_folder
        name = manifest.name
        earlier = {f: entry for f, entry in self.store_state.trash.items() if entry.dataset == name}
        if not manifest.contents:
            self._delete([*manifest.discarded, *earlier], why)
        elif folder and change.intent == "repair":
            self._delete([folder], f"dataset {name} was placed anew")
        elif folder:
            self._trash([folder], "replaced", why)
            if change.intent == "write":  # Restoring one version after another loses none.
                older = {f for f, entry in earlier.items() if entry.reason == "replaced"} - {folder}
                self._delete(sorted(older), f"dataset {name} was replaced again")

    def _trash(self, folders: Iterable[str], reason: TrashReason, why: str) -> None:
        for folder in folders:
            if folder in self.store_state.folders and folder not in self.used_folders:
                self.to_trash[folder] = reason, why

    def _delete(self, folders: Iterable[str], why: str) -> None:
        for folder in folders:
            is_there = folder in self.store_state.folders or folder in self.store_state.trash
            if is_there and folder not in self.used_folders:
                self.to_trash.pop(folder, None)
                self.to_delete[folder] = why
