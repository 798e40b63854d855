"""The data folder as a whole: its lock, its version, whose it is, and whether it still works."""

import errno
import fcntl
import logging
import os
import secrets
import shutil
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from cdcnet.base import files
from cdcnet.base.errors import ClusterError, InputError, JobError, explain, os_errors_as
from cdcnet.daemon.config import Config
from cdcnet.daemon.store.intents import Intents
from cdcnet.daemon.store.replicas import Replicas
from cdcnet.daemon.store.shelf import Shelf
from cdcnet.proto import store_1
from cdcnet.proto.manifest import STORE_VERSION, decode_membership, encode_stored
from cdcnet.specs.dataset import Manifest, Membership

_FULL = (errno.ENOSPC, errno.EDQUOT)

log = logging.getLogger("cdcnet")


class Disk(NamedTuple):
    name: str  # of the file system, unique among all hosts
    free_bytes: int


def new_id() -> str:
    return secrets.token_hex(6)


class Store:
    """Until it is admitted to a cluster, nothing but its scratch is changed, or migrated."""

    def __init__(self, config: Config) -> None:
        self.root = config.data_dir
        self.replicas = Replicas(self.root)
        self.shelf = Shelf(self.root)
        self._marker = self.root / "store-version"
        self._membership_file = self.root / "membership.json"
        self._changing = threading.Lock()
        with os_errors_as(ClusterError, "cannot use the data folder"):
            self._lock()
            self._marked_version = self._read_version()
            self.replicas.clear_scratch()
            for folder in self._subfolders():
                folder.mkdir(exist_ok=True)
            files.sync(self.root)
            self.shelf.load(config.identity.hosts.addresses)
        self.intents = Intents(self.root)
        self._saved_membership = self._read_membership()
        self.membership = self._saved_membership or Membership(
            store_1.store_id(config.identity.node) if self._marked_version == 1 else new_id(),
            setup=config.setup if self._marked_version == 1 else "",
        )

    def close(self) -> None:
        os.close(self._locked)

    def ties(self) -> list[str]:
        """What it may have in common with other folders. One with no manifest is anyone's."""
        if not (self.shelf.manifests or self.shelf.damaged):
            return []
        runs = {run for manifest in self.shelf.manifests.values() for run in manifest.version}
        return sorted(runs.union(self.membership.clusters))

    def admit(self, membership: Membership) -> None:
        with self._changing:
            self.membership = membership
            self._save()

    def adopt(self, manifests: Iterable[Manifest], reread: bool = False) -> None:
        """They are in `shelf.unsaved` afterwards if the disk did not take them."""
        with self._changing:
            for manifest in manifests:
                self.shelf.adopt(manifest)
            if reread:
                self.shelf.reread()
                self._saved_membership = self._read_membership()
            self._save()

    def disk(self) -> Disk:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return Disk(f"{boot}:{self.root.stat().st_dev}", shutil.disk_usage(self.root).free)

    def trouble(self) -> str:
        """Why the folder cannot be used, if so. A full one can: jobs may need no space here."""
        try:
            if not os.path.samestat(self.root.stat(), os.fstat(self._locked)):
                return "it has been replaced or unmounted"
            for folder in self._subfolders():
                folder.stat()
            files.try_writing(self.replicas.scratch)
        except OSError as error:
            return "" if error.errno in _FULL else (error.strerror or str(error)).lower()
        return ""

    def _subfolders(self) -> tuple[Path, ...]:
        return self.replicas.scratch, self.replicas.datasets, self.shelf.folder

    def _lock(self) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._locked = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(self._locked, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ClusterError(
                f"another cdcnetd uses {self.root}; give each its own --data-dir"
            ) from None

    def _read_version(self) -> int | None:
        """None where the marker is damaged, and the membership shows the version."""
        text = self._marker.read_text(errors="replace").strip() if self._marker.exists() else None
        if text in ("1", str(STORE_VERSION)):
            return int(text)
        if not (text or "").isdigit() and self._read_membership():
            return None
        if text is not None:
            raise InputError(
                f"{self.root} has store version {text[:20]!r}, and this cdcnet reads up to "
                f"{STORE_VERSION}; upgrade cdcnet"
            )
        if any(folder.exists() for folder in self._subfolders()):
            raise InputError(f"{self.root} holds other files; give --data-dir an empty folder")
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
        """The order makes a migration safe: version 1 can open the folder until the marker says
        otherwise, and from then on this version reads manifests of either kind."""
        try:
            if self.membership != self._saved_membership:
                files.replace_durably(self._membership_file, encode_stored(self.membership))
                self._saved_membership = self.membership
            if self._marked_version != STORE_VERSION:
                log.info("migrating %s to store version %d", self.root, STORE_VERSION)
                self._label_replicas()
                self._mark_version()
            self.shelf.save()
        except OSError as error:
            log.warning("cannot save, and will try again: %s", explain(error))

    def _label_replicas(self) -> None:
        shelf = self.shelf
        names = {one.contents.folder: name for name, one in shelf.manifests.items() if one.contents}
        for folder in self.replicas.labels():
            mentioned = (name for name, left in shelf.damaged.items() if folder.encode() in left)
            if name := names.get(folder) or next(mentioned, None):
                self.replicas.label(folder, name)
