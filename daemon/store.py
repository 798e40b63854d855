"""The data folder: manifests, the replicas of datasets, and the scratch files of running jobs."""

import fcntl
import logging
import os
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import xxhash

from cdcnet.base import files
from cdcnet.base.errors import ClusterError, InputError, JobError, os_errors_as
from cdcnet.base.limits import MIB
from cdcnet.proto.manifest import STORE_VERSION, NewerStoreError, decode_manifest, encode_manifest
from cdcnet.specs.dataset import Manifest, StoredFile

log = logging.getLogger("cdcnet")


def job_of(folder: str) -> str:
    return folder.partition("-")[0]


def file_name(number: int) -> str:
    return f"file-{number:05}"


class Disk(NamedTuple):
    name: str  # of the file system, unique among all hosts
    free_bytes: int


class Store:
    """Its methods block, so the daemon calls them in threads."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.scratch = root / "scratch"
        self._datasets = root / "datasets"
        self._catalog = root / "manifests"
        self.manifests: dict[str, Manifest] = {}
        self._damaged: set[str] = set()
        with os_errors_as(ClusterError, "cannot use the data folder"):
            self._claim()
            shutil.rmtree(self.scratch, ignore_errors=True)
            for folder in (self.scratch, self._datasets, self._catalog):
                folder.mkdir(exist_ok=True)
            files.sync(root)
            for path in self._catalog.glob("*.json"):
                self._load(path)

    def _claim(self) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The descriptor stays open, and so locked, for the life of the process.
        try:
            fcntl.flock(os.open(self.root, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ClusterError(
                f"another cdcnetd uses {self.root}; give each its own --data-dir"
            ) from None
        marker = self.root / "store-version"
        if not marker.exists():
            if any(folder.exists() for folder in (self.scratch, self._datasets, self._catalog)):
                raise InputError(f"{self.root} holds other files; give --data-dir an empty folder")
            files.replace_durably(marker, b"%d\n" % STORE_VERSION)
        version = marker.read_text(errors="replace").strip()
        if version != str(STORE_VERSION):
            raise InputError(
                f"{self.root} has store version {version[:20]!r}, and this cdcnet reads "
                f"{STORE_VERSION}; upgrade cdcnet"
            )

    def _load(self, path: Path) -> None:
        try:
            manifest = decode_manifest(path.read_bytes())
        except NewerStoreError as error:
            raise InputError(f"cannot open {path}: {error}") from None
        except JobError as error:
            log.error("%s: %s; another node's copy will replace it", path, error)
            self._damaged.add(path.stem)
        else:
            self.manifests[manifest.name] = manifest

    def disk(self) -> Disk:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return Disk(f"{boot}:{self.root.stat().st_dev}", shutil.disk_usage(self.root).free)

    def generations(self) -> dict[str, int]:
        return {name: manifest.generation for name, manifest in list(self.manifests.items())}

    def adopt(self, manifest: Manifest) -> None:
        """Keep the manifest durably, unless a later one of that name is here."""
        if manifest.generation > self.generations().get(manifest.name, -1):
            files.replace_durably(
                self._catalog / f"{manifest.name}.json", encode_manifest(manifest)
            )
            self.manifests[manifest.name] = manifest
            self._damaged.discard(manifest.name)

    def folder(self, name: str) -> Path:
        """Where a folder's files are: sealed into a dataset, or still a job's scratch."""
        return self.scratch / name if (self.scratch / name).is_dir() else self._datasets / name

    def create(self, folder: str, number: int) -> tuple[int, Path]:
        """Open a scratch file for writing."""
        path = self.scratch / folder / file_name(number)
        try:
            return os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), path
        except FileNotFoundError:
            path.parent.mkdir(exist_ok=True)
            return os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), path

    def write(self, folder: str, number: int, data: memoryview, offset: int) -> None:
        descriptor, path = self.create(folder, number)
        try:
            files.write_at(descriptor, data, offset, path)
        finally:
            os.close(descriptor)

    @staticmethod
    def is_intact(path: Path, file: StoredFile, scrub: bool) -> bool:
        try:
            if not scrub:
                return path.stat().st_size == file.size
            digest = xxhash.xxh3_64()
            with path.open("rb") as stream:
                while chunk := stream.read(MIB):
                    digest.update(chunk)
            return digest.intdigest() == file.hash
        except OSError:
            return False

    def seal(self, source: str, target: str) -> None:
        """Move a job's scratch files into a dataset, durably."""
        if not (self.scratch / source).is_dir():
            return
        paths = list((self.scratch / source).iterdir())
        for path in paths:
            files.sync(path)
        (self._datasets / target).mkdir(exist_ok=True)
        for path in paths:
            path.replace(self._datasets / target / path.name)
        (self.scratch / source).rmdir()
        files.sync(self._datasets / target)
        files.sync(self._datasets)

    def clear_scratch(self, job: str) -> None:
        for folder in self.scratch.glob(f"{job}-*"):
            shutil.rmtree(folder, ignore_errors=True)

    def prune(self, open_jobs: Collection[str]) -> None:
        """Remove replicas that no manifest names. A damaged manifest might, so it stops this."""
        named = {m.contents.folder for m in list(self.manifests.values()) if m.contents}
        for folder in () if self._damaged else self._datasets.iterdir():
            if folder.name not in named and job_of(folder.name) not in open_jobs:
                shutil.rmtree(folder, ignore_errors=True)
