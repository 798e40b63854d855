"""The datasets. Every node keeps every manifest, so that no single disk decides what exists."""

import logging
from collections.abc import Awaitable, Callable, Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from operator import methodcaller

import msgspec
import trio

from cdcnet.base.errors import ClusterError, InputError, JobError, ReplacedError
from cdcnet.daemon.master.datasets import versions
from cdcnet.daemon.master.datasets.disposal import (
    Change,
    Disposal,
    Intent,
    Pins,
    Postponed,
    postponed_by,
)
from cdcnet.daemon.master.membership.member import UNANSWERED, Member, Result, Unanswered, for_each
from cdcnet.daemon.master.membership.registry import REJOIN_S, WorkerRegistry
from cdcnet.daemon.node import Node
from cdcnet.daemon.store.manifests import rivals_first
from cdcnet.model.dataset import Contents, Manifest, Version, includes
from cdcnet.model.fields import is_name, job_of

# It is awaited with the name's next version and contents, just before those are saved.
BeforeCommit = Callable[[Version, Contents | None], Awaitable[None]]

log = logging.getLogger("cdcnet")


def describe_damage(name: str) -> str:
    return (
        f"dataset {name} has no intact manifest on any node that is up; start one that has it, put "
        "the data again, or remove it"
    )


async def _in_turn(step: Callable[[Member], Awaitable[Result]], member: Member) -> Result:
    async with member.syncing:
        return await step(member)


class Catalog:
    def __init__(
        self, node: Node, registry: WorkerRegistry, open_jobs: Callable[[], Collection[str]]
    ) -> None:
        self._store = node.store
        self._run = node.config.identity.run
        self._registry = registry
        self._open_jobs = open_jobs
        self._changing = trio.Lock()
        self._changes: dict[str, Change] = {}  # Only one job at a time changes a name.
        self._uncommitted_at_start = self._store.intents.folders
        self.pins = Pins()
        self.postponed: dict[str, Postponed] = {}

    @property
    def manifests(self) -> dict[str, Manifest]:
        return self._store.manifest_store.manifests

    @property
    def uncommitted(self) -> frozenset[str]:
        return self._store.intents.folders

    def named_folders(self) -> set[str]:
        return self._store.manifest_store.named_folders()

    def find(self, name: str) -> Contents:
        manifest = self.manifests.get(name)
        if manifest and manifest.contents:
            return manifest.contents
        if name in self.damaged():
            raise JobError(describe_damage(name))
        remedies = [*self.other_versions(name), self.doubt() or "`cdcctl ls` lists them"]
        raise InputError(f"there is no dataset {name}", "; ".join(remedies))

    def folder_of(self, name: str) -> str | None:
        """Returns the version that the name stands for, if there is one."""
        manifest = self.manifests.get(name)
        return manifest.contents.folder if manifest and manifest.contents else None

    def find_version(self, name: str, folder: str) -> Contents | None:
        """It is there while the name stands for it, and after that while it is pinned."""
        return self.find(name) if self.folder_of(name) == folder else self.pins.versions.get(folder)

    def other_versions(self, name: str) -> list[str]:
        """Advice for a user who cannot have the dataset of this name."""
        advice = [
            f"{rival.name} is another version of it, which `cdcctl get` may give"
            for rival in self.manifests.values()
            if rival.rival_of == name
        ]
        trashes = (member.store_state.trash.values() for member in self._registry.members.values())
        if any(entry.dataset == name for trash in trashes for entry in trash):
            advice.append(f"the trash has a version of it, for `cdcctl restore {name}`")
        return advice

    def require_unchanged(self, name: str, folder: str | None) -> None:
        """A job that read `folder` as this name must not replace any other version."""
        if folder and self.folder_of(name) != folder:
            raise JobError(
                f"dataset {name} was replaced or removed after this job had read it, so the job "
                "changes nothing",
                "run it again",
            )

    def doubt(self) -> str:
        """Why the master may not know of everything."""
        absence = self._registry.describe_absence()
        return absence and (
            f"{absence}, and may have datasets or versions that the master has not heard of; see "
            "`cdcctl status`"
        )

    def damaged(self) -> list[str]:
        """The names of which only an unreadable manifest, or only replicas, are left."""
        names = set(self._store.manifest_store.damaged)
        for member in self._registry.members.values():
            names.update(member.store_state.damaged, self.unnamed_folders(member).values())
        return sorted(filter(is_name, names - self.manifests.keys()))

    def unnamed_folders(self, member: Member) -> dict[str, str]:
        """Its replicas that no dataset has, and for whose deletion there is no proof."""
        known = self.named_folders() | self._store.intents.folders
        known.update(*(manifest.discarded for manifest in self.manifests.values()))
        return {
            folder: name
            for folder, name in member.store_state.folders.items()
            if folder not in known
        }

    async def intend(self, folder: str) -> None:
        """Records that a job is about to seal its replicas in this folder."""
        await trio.to_thread.run_sync(self._store.intents.add, folder)

    async def commit(
        self,
        name: str,
        contents: Contents | None,
        intent: Intent = "write",
        replaces: str | None = None,
        before: BeforeCommit | None = None,
    ) -> None:
        """Here a dataset appears, changes or goes. Its replicas are durable by now."""
        await self._registry.admission.require_master()
        try:
            async with self._changing:
                self.require_unchanged(name, replaces)
                change = self._next_change(name, contents, intent)
                if before:
                    await before(change.manifest.version, contents)
                self._changes[name] = change
                await trio.to_thread.run_sync(self._save_commit, change.manifest)
                self.postponed = postponed_by(change, self.pins.versions, self.postponed)
            await self.reconcile()
        finally:
            self._changes.pop(name, None)
        self._require_disks(change.manifest)

    async def has_committed(self, name: str, version: Version) -> bool:
        """Whether an earlier master made this version. If so, this finishes what that began."""
        manifest = self.manifests.get(name)
        if not (manifest and includes(manifest.version, version)):
            return False
        if manifest.contents:
            await trio.to_thread.run_sync(self._store.intents.remove, manifest.contents.folder)
        await self.reconcile()
        self._require_disks(manifest)
        return True

    async def pin(self, name: str, version: str | None, user: Hashable) -> Contents:
        """With no version, it is the one that the name stands for now."""
        if version and not self.find_version(name, version):
            # A restart has ended the reader's pin, so its version has gone to the trash.
            await self._registry.await_workers(REJOIN_S)
            last = await self.last_manifest(version, self._registry.members.values())
            if not (last and last.contents):
                raise JobError(
                    f"dataset {name} was replaced or removed while this reader had lost the master",
                    "start it again",
                )
            self.pins.add(user, last.contents)
        async with self._changing:  # A commit must see the pins of the version that it drops.
            contents = self.require_version(name, version) if version else self.find(name)
            self.pins.add(user, contents)
        return contents

    def require_version(self, name: str, folder: str) -> Contents:
        if not (contents := self.find_version(name, folder)):
            raise ReplacedError(f"dataset {name} has just been replaced", "run this again")
        return contents

    async def last_manifest(self, folder: str, holders: Iterable[Member]) -> Manifest | None:
        """The one that named a folder before that was dropped."""
        for member in holders:
            if manifest := await member.ask(lambda store: store.last_manifest(folder)):
                return manifest
        return None

    async def release(self, user: Hashable) -> None:
        """End its pins, and drop the versions that were kept only for them."""
        released = self.pins.release(user)
        if released - self.named_folders():
            await self.reconcile()
            for folder in released - self.pins.versions.keys():
                self.postponed.pop(folder, None)

    def give_up(self, folders: Collection[str]) -> None:
        """An earlier master sealed these, and this one has seen that no one wants them."""
        self._uncommitted_at_start -= set(folders)

    def _require_disks(self, manifest: Manifest) -> None:
        name, contents = manifest.name, manifest.contents
        needed, disks = contents.planned_copies if contents else 1, self._disks_with(manifest)
        if disks < needed:
            raise ClusterError(
                f"the change to dataset {name} was saved on only {disks} of the {needed} disks "
                "that it needs, so it may not last",
                "see `cdcctl status`, free some space, and retry",
            )

    async def welcome(self, newcomer: Member) -> None:
        """Returns when it has all manifests, and the other members have any that it brought."""
        while True:
            before = self.manifests
            await self._reconcile([newcomer], reread=False)
            if self.manifests is before:
                return
            await self.reconcile()

    async def reconcile(self, reread: bool = False) -> None:
        """Exchange manifests with every member, and let each drop what is proven to be dead."""
        members = list(self._registry.members.values())
        abandoned = self._abandoned()  # A job that ends later may seal after the members answer.
        heard = await self._reconcile(members, reread)
        if len(heard) == len(self._registry.hosts.nodes):
            left = {folder for member in members for folder in member.store_state.folders}
            for folder in sorted(abandoned - left):
                with suppress(OSError):
                    await trio.to_thread.run_sync(self._store.intents.remove, folder)

    def _next_change(self, name: str, contents: Contents | None, intent: Intent) -> Change:
        previous = self.manifests.get(name)
        if previous:
            manifest = versions.changed(previous, contents, self._run)
        else:
            manifest = self._first_manifest(name, contents)
        if intent == "repair" and previous:
            manifest = msgspec.structs.replace(manifest, rival_of=previous.rival_of)
        elif intent == "restore":
            manifest = msgspec.structs.replace(manifest, is_restored=True)
        before = previous.contents.folder if previous and previous.contents else None
        return Change(manifest, before if before in manifest.discarded else None, intent)

    def _first_manifest(self, name: str, contents: Contents | None) -> Manifest:
        # Of a damaged dataset, only the labels on its replicas say what the user is replacing.
        labelled = [
            folder
            for member in self._registry.members.values()
            for folder, label in self.unnamed_folders(member).items()
            if label == name
        ]
        return versions.changed(Manifest(name, {}, None), contents, self._run, labelled)

    def _save_commit(self, manifest: Manifest) -> None:
        self._store.save_manifests([manifest])
        if manifest.contents:
            self._store.intents.remove(manifest.contents.folder)

    def _disks_with(self, manifest: Manifest) -> int:
        members = self._registry.members.values()
        return sum(includes(one.saved.get(manifest.name, {}), manifest.version) for one in members)

    async def _reconcile(self, members: Sequence[Member], reread: bool) -> list[Member]:
        """Each step is over on all of them before the next begins. Returns those that answered."""
        pull = partial(self._pull_manifests, reread=reread)
        heard = list((await for_each(members, partial(_in_turn, pull))).values())
        await for_each(heard, partial(_in_turn, self._push_manifests))
        await for_each(heard, partial(_in_turn, self._prune))
        return heard

    async def _pull_manifests(self, member: Member, reread: bool) -> Member | Unanswered:
        if not (store_state := await member.ask(lambda store: store.store_state(reread))):
            return UNANSWERED
        news = []
        for name, version in store_state.versions.items():
            if name not in self.manifests or not includes(self.manifests[name].version, version):
                if not (theirs := await member.ask(methodcaller("manifest", name))):
                    return UNANSWERED
                news.append(theirs)
        async with self._changing:
            for theirs in sorted(news, key=rivals_first):
                await self._merge(theirs)
        member.store_state = store_state
        member.saved = {
            n: version
            for n, version in store_state.versions.items()
            if n not in store_state.unsaved
        }
        return member

    async def _merge(self, theirs: Manifest) -> None:
        manifests = versions.merged(self.manifests.get(theirs.name), theirs, self._run)
        if len(manifests) > 1:
            log.warning(
                "dataset %s has two versions whose order is unknown; keeping the other as %s",
                theirs.name,
                manifests[0].name,
            )
        await trio.to_thread.run_sync(self._store.save_manifests, manifests)

    async def _push_manifests(self, member: Member) -> None:
        for manifest in sorted(self.manifests.values(), key=rivals_first):
            if member.saved.get(manifest.name) != manifest.version:
                if (
                    is_saved := await member.ask(methodcaller("save_manifest", manifest))
                ) is UNANSWERED:
                    return
                if is_saved:
                    member.saved[manifest.name] = manifest.version

    def _abandoned(self) -> set[str]:
        open_jobs = self._open_jobs()
        return {folder for folder in self.uncommitted if job_of(folder) not in open_jobs}

    def _disposal(self, member: Member) -> Disposal:
        disposal = Disposal(member.store_state, self.named_folders() | self.pins.versions.keys())
        for folder in self._abandoned():
            disposal.add_uncommitted(folder, folder not in self._uncommitted_at_start)
        for name, manifest in self.manifests.items():
            # Replicas stay for as long as what replaces them could still be forgotten.
            if (
                not manifest.contents
                or member.saved.get(name) == manifest.version
                or self._disks_with(manifest) >= manifest.contents.planned_copies
            ):
                disposal.add_discarded(manifest, self._changes.get(name), self.postponed)
        return disposal

    async def _prune(self, member: Member) -> None:
        disposal = self._disposal(member)
        if disposal.to_delete:
            await member.ask(lambda store: store.purge(disposal.to_delete))
        if disposal.to_trash:
            await member.ask(lambda store: store.discard(disposal.to_trash))
        if disposal.to_delete or disposal.to_trash:
            await self._pull_manifests(member, reread=False)  # a full disk saves its manifests now
