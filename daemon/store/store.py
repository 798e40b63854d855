"""The data folder as a whole: its lock, its version, whose it is, and whether it still works."""

import fcntl
import logging
import os
import secrets
import shutil
import stat
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cdcnet.base import files
from cdcnet.base.errors import (
    ClusterError,
    InputError,
    JobError,
    ReplicaError,
    explain,
    os_errors_as,
)
from cdcnet.daemon.config import Config
from cdcnet.daemon.store.intents import Intents
from cdcnet.daemon.store.jobs import JobStore
from cdcnet.daemon.store.manifests import ManifestStore
from cdcnet.daemon.store.replicas import Replicas
from cdcnet.daemon.store.trash import Trash, delete_replicas
from cdcnet.io.cache import Cache
from cdcnet.model.dataset import ADOPTED_RUN_PREFIX, Contents, Manifest, Membership, TrashReason
from cdcnet.proto.stored import store_1
from cdcnet.proto.stored.manifest import STORE_VERSION, decode_membership, encode_stored

log = logging.getLogger("cdcnet")


class Disk(NamedTuple):
    name: str  # It names the file system, and is unique among all hosts.
    free_bytes: int
    trash_bytes: int  # A job can have these too.


def new_id() -> str:
    return secrets.token_hex(6)


class Store:
    """Until it is admitted to a cluster, nothing but its scratch is changed, or migrated."""

    def __init__(self, config: Config) -> None:
        self.root = config.data_dir
        self.manifest_store = ManifestStore(self.root)
        self.trash = Trash(self.root, self.manifest_store.named_folders)
        self.replicas = Replicas(self.root, self.trash)
        self.cache = Cache(self.root / "cache")
        self._is_admitted = False
        # Each waits here until it is saved in its own folder.
        self._superseded: dict[str, Manifest] = {}
        self._marker = self.root / "store-version"
        self._membership_file = self.root / "membership.json"
        self._changing = threading.Lock()
        with os_errors_as(ClusterError, "cannot use the data folder"):
            self._lock()
            self._marked_version = self._read_version()
            self.replicas.clear_scratch()
            for folder in self._subfolders():
                folder.mkdir(0o700, exist_ok=True)
            self._make_private()
            # What is found here counts as saved, though a crash may have come before its sync.
            for folder in (self.root, self.manifest_store.folder, self.replicas.datasets):
                files.sync(folder)
            self.manifest_store.load(config.identity.hosts.addresses)
            self._opened_with_replicas = bool(self.replicas.labels())
        self.intents = Intents(self.root)
        self.job_store = JobStore(self.root)
        self._saved_membership = self._read_membership()
        self.membership = self._saved_membership or Membership(
            store_1.store_id(config.identity.node) if self._marked_version == 1 else new_id(),
            setup=config.setup.digest if self._marked_version == 1 else "",
        )

    def close(self) -> None:
        os.close(self._locked)

    def ties(self) -> list[str]:
        """What it may have in common with other folders. One that keeps nothing is anyone's."""
        if not (
            self.manifest_store.manifests
            or self.manifest_store.damaged
            or self._opened_with_replicas
        ):
            return []
        runs = {
            run for manifest in self.manifest_store.manifests.values() for run in manifest.version
        }
        return sorted(runs.union(self.membership.clusters))

    def has_datasets(self) -> bool:
        """Records of removals do not count."""
        if not self.manifest_store.manifests:
            return bool(self.ties())
        return bool(self.manifest_store.named_folders() or self.manifest_store.damaged)

    def admit(self, membership: Membership) -> None:
        with self._changing:
            self.membership, self._is_admitted = membership, True
            self._save()

    def change_cluster(self, membership: Membership) -> None:
        """Keep the datasets, and nothing by which either cluster could delete the other's."""
        with self._changing, os_errors_as(JobError, f"cannot adopt {self.root}"):
            self._migrate()
            discarded = {f for one in self.manifest_store.manifests.values() for f in one.discarded}
            for folder in self._unnamed(discarded & self.replicas.labels().keys()):
                why = "its earlier cluster had removed or replaced it"
                self.trash.add(self.replicas.datasets / folder, "late", why)
            # The manifests come first, so that after a crash the folder is still the other's.
            self.manifest_store.forget_history(ADOPTED_RUN_PREFIX + new_id())
            self._save_membership(membership)
        log.warning("%s now belongs to this cluster; start cdcnetd without --adopt", self.root)
        self.admit(membership)

    def save_manifests(self, manifests: Iterable[Manifest], reread: bool = False) -> None:
        """They are in `manifest_store.unsaved` afterwards if the disk did not take them."""
        with self._changing:
            for manifest in manifests:
                earlier = self.manifest_store.manifests.get(manifest.name)
                self.manifest_store.accept(manifest)
                if earlier and earlier.contents and self._unnamed([earlier.contents.folder]):
                    self._superseded[earlier.contents.folder] = earlier
            if reread:
                self.manifest_store.reread()
                self._saved_membership = self._read_membership()
            self._save()

    def discard(self, folders: Mapping[str, tuple[TrashReason, str]]) -> None:
        """Move folders to the trash. Each comes with a sentence for the log."""
        with self._changing:
            for folder in self._unnamed(folders):
                self.cache.drop(f"{folder}-")
                if (self.replicas.datasets / folder).exists():
                    self.trash.add(self.replicas.datasets / folder, *folders[folder])

    def purge(self, folders: Mapping[str, str]) -> None:
        """Delete folders now, from the trash too. Each comes with a sentence for the log."""
        with self._changing:
            for folder in self._unnamed(folders):
                self.cache.drop(f"{folder}-")
                self.trash.delete(folder, folders[folder])
                if (self.replicas.datasets / folder).exists():
                    delete_replicas(self.replicas.datasets / folder, folders[folder])

    def save_job(self, job: str) -> bool:
        return self._is_admitted and job not in self.job_store.save()

    def expire_trash(self) -> None:
        if self._is_admitted:
            self.trash.expire()

    def contents_of(self, folder: str) -> Contents:
        """A reader may still have a version that has been replaced."""
        for one in self.manifest_store.manifests.values():
            if one.contents and one.contents.folder == folder:
                return one.contents
        if (last := self.last_manifest(folder)) and last.contents:
            return last.contents
        raise ReplicaError(f"{self.root} has no manifest of the version {folder}")

    def last_manifest(self, folder: str) -> Manifest | None:
        """The manifest that named a folder before it was dropped, if this node has it."""
        return self._superseded.get(folder) or self.replicas.last_manifest(folder)

    def disk(self) -> Disk:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        free_bytes = shutil.disk_usage(self.root).free
        return Disk(f"{boot}:{self.root.stat().st_dev}", free_bytes, self.trash.size())

    def trouble(self) -> str:
        """Why the folder cannot be used, if so. A full one can: jobs may need no space here."""
        try:
            if not os.path.samestat(self.root.stat(), os.fstat(self._locked)):
                return "it has been replaced or unmounted"
            for folder in self._subfolders():
                folder.stat()
            files.try_writing(self.replicas.scratch)
        except OSError as error:
            return "" if error.errno in files.DISK_FULL else (error.strerror or str(error)).lower()
        return ""

    def _unnamed(self, folders: Iterable[str]) -> list[str]:
        """Whatever proof the master has, a folder that a manifest here names is in doubt."""
        return sorted(set(folders) - self.manifest_store.named_folders())

    def _subfolders(self) -> tuple[Path, ...]:
        return self.replicas.scratch, self.replicas.datasets, self.manifest_store.folder

    def _make_private(self) -> None:
        """The folder itself may be the user's, and open to all."""
        others = (self.trash.path, self.root / "jobs", self.root / "uncommitted")
        for path in (*self._subfolders(), *others, self._marker, self._membership_file):
            with suppress(OSError):  # It may be missing, or on a disk that is read-only.
                path.chmod(path.stat().st_mode & stat.S_IRWXU)

    def _lock(self) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._locked = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(self._locked, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ClusterError(
                f"another cdcnetd uses {self.root}", "give each its own --data-dir"
            ) from None

    def _read_version(self) -> int | None:
        """None where the marker is damaged, and the membership shows the version."""
        text = self._marker.read_text(errors="replace").strip() if self._marker.exists() else None
        if text and text in map(str, range(1, STORE_VERSION + 1)):
            return int(text)
        if not (text or "").isdigit() and self._read_membership():
            return None
        if text is not None:
            raise InputError(
                f"{self.root} has store version {text[:20]!r}, and this cdcnet reads up to "
                f"{STORE_VERSION}",
                "upgrade cdcnet",
            )
        if any(folder.exists() for folder in (*self._subfolders(), self.trash.path)):
            raise InputError(f"{self.root} holds other files", "give --data-dir an empty folder")
        self._mark_version()
        return STORE_VERSION

    def _mark_version(self) -> None:
        files.replace_durably(self._marker, b"%d\n" % STORE_VERSION)
        self._marked_version = STORE_VERSION

    def _read_membership(self) -> Membership | None:
        try:
            return decode_membership(self._membership_file.read_bytes())
        except FileNotFoundError:
            return None
        except (JobError, OSError) as error:
            log.error("%s: %s; the manifests will show the cluster", self._membership_file, error)
            return None

    def _save(self) -> None:
        try:
            self.trash.give_back_named(self.replicas.datasets)
            self._migrate()
            # A superseded manifest is saved first, or a crash would leave its replicas without one.
            for folder, manifest in list(self._superseded.items()):
                self.replicas.keep_last_manifest(folder, manifest)
                del self._superseded[folder]
            self.manifest_store.save()
        except OSError as error:
            log.warning("cannot save, and will try again: %s", explain(error))

    def _save_membership(self, membership: Membership) -> None:
        if membership != self._saved_membership:
            files.replace_durably(self._membership_file, encode_stored(membership))
            self._saved_membership = membership

    def _migrate(self) -> None:
        """The order makes it safe: the earlier release can open the folder until the marker says
        otherwise, and from then on this one reads manifests of every version."""
        self._save_membership(self.membership)
        if self._marked_version != STORE_VERSION:
            log.info("migrating %s to store version %d", self.root, STORE_VERSION)
            self._label_replicas()
            self._mark_version()

    def _label_replicas(self) -> None:
        manifest_store = self.manifest_store
        names = {
            one.contents.folder: name
            for name, one in manifest_store.manifests.items()
            if one.contents
        }
        for folder in self.replicas.labels():
            mentioned = (
                name for name, left in manifest_store.damaged.items() if folder.encode() in left
            )
            if name := names.get(folder) or next(mentioned, None):
                self.replicas.label(folder, name)
