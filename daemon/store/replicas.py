"""The files of datasets and of running jobs."""

import logging
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import xxhash

from cdcnet.base import files
from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import JobError
from cdcnet.base.limits import MIB
from cdcnet.base.spool import Spool
from cdcnet.daemon.store.trash import Trash
from cdcnet.proto.manifest import decode_manifest, encode_stored
from cdcnet.specs.dataset import Manifest, StoredFile, TrashEntry
from cdcnet.specs.fields import is_folder_name

_LABEL = "dataset"  # says whose replicas a folder has, should every manifest be lost
_LAST_MANIFEST = "manifest.json"  # `restore` needs it once no other manifest names the folder.
_FILE_NAME = re.compile(r"file-(\d{5,9})")

log = logging.getLogger("cdcnet")


def job_of(folder: str) -> str:
    return folder.partition("-")[0]


def file_name(number: int) -> str:
    return f"file-{number:05}"


def _hash(path: Path, check_cancelled: Callable[[], None]) -> int:
    """Of what can be read, so that a file with a bad sector counts as corrupt."""
    digest = xxhash.xxh3_64()
    with suppress(OSError), path.open("rb") as stream:
        while chunk := stream.read(MIB):
            check_cancelled()
            digest.update(chunk)
    return digest.intdigest()


def inventory(folder: Path, scrub: bool, check_cancelled: Callable[[], None]) -> list[StoredFile]:
    """The files that are there. Only `scrub` reads them, for their hashes."""
    found = []
    for path in folder.glob("file-*"):
        with suppress(OSError):
            if match := _FILE_NAME.fullmatch(path.name):
                digest = _hash(path, check_cancelled) if scrub else 0
                found.append(StoredFile(int(match[1]), path.stat().st_size, digest))
    return found


def _label_of(folder: Path) -> str:
    with suppress(OSError):
        return (folder / _LABEL).read_text(errors="replace")
    return ""


class Replicas:
    def __init__(self, root: Path, trash: Trash) -> None:
        self._trash = trash
        self.scratch = root / "scratch"
        self.datasets = root / "datasets"

    def folder(self, name: str) -> Path:
        """Where a folder's files are: sealed into a dataset, or still a job's scratch."""
        return self.scratch / name if (self.scratch / name).is_dir() else self.datasets / name

    def dropped_folder(self, name: str) -> Path:
        """Where a folder that no manifest names is: in the trash, or still on its way there."""
        return self._trash.find(name) or self.datasets / name

    def create(self, folder: str, number: int) -> tuple[int, Path]:
        """Open a scratch file for writing."""
        path = self.scratch / folder / file_name(number)

        def create() -> int:
            try:
                return os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
            except FileNotFoundError:
                path.parent.mkdir(exist_ok=True)
                return os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)

        return self._trash.giving_way_to(create, self.scratch), path

    def write_at(self, descriptor: int, data: Buffer, offset: int, path: Path) -> None:
        """A job writes through this, so that the trash gives way to it."""
        write = partial(files.write_at, descriptor, data, offset, path)
        self._trash.giving_way_to(write, descriptor)

    def write(self, folder: str, number: int, data: memoryview, offset: int) -> None:
        descriptor, path = self.create(folder, number)
        try:
            self.write_at(descriptor, data, offset, path)
        finally:
            os.close(descriptor)

    def spool(self, budget_bytes: int) -> Spool:
        return Spool(self.scratch, budget_bytes, self.write_at)

    def labels(self) -> dict[str, str]:
        """Each folder of a dataset, with that dataset's name if it is known."""
        folders = filter(is_folder_name, sorted(os.listdir(self.datasets)))
        return {folder: _label_of(self.datasets / folder) for folder in folders}

    def label(self, folder: str, dataset: str) -> None:
        files.replace_durably(self.datasets / folder / _LABEL, dataset.encode())

    def trashed(self) -> dict[str, TrashEntry]:
        return {
            entry.folder: TrashEntry(_label_of(entry.path), entry.reason, entry.seconds_left)
            for entry in self._trash.entries()
        }

    def keep_last_manifest(self, folder: str, manifest: Manifest) -> None:
        path = self.dropped_folder(folder)
        if path.is_dir():
            files.replace_durably(path / _LAST_MANIFEST, encode_stored(manifest))

    def last_manifest(self, folder: str) -> Manifest | None:
        with suppress(OSError, JobError):
            manifest = decode_manifest((self.dropped_folder(folder) / _LAST_MANIFEST).read_bytes())
            if manifest.contents and manifest.contents.folder == folder:
                return manifest
        return None

    def seal(self, source: str, target: str, dataset: str) -> None:
        """Move a job's scratch files into a dataset, durably."""
        paths = sorted((self.scratch / source).iterdir())
        for path in paths:
            files.sync(path)
        with_room = partial(self._trash.giving_way_to, target=self.datasets)
        with_room(partial((self.datasets / target).mkdir, exist_ok=True))
        for path in paths:
            path.replace(self.datasets / target / path.name)
        (self.scratch / source).rmdir()
        with_room(partial(self.label, target, dataset))  # which syncs the folder too
        files.sync(self.datasets)

    def clear_scratch(self, job: str = "*") -> None:
        for folder in sorted(self.scratch.glob(f"{job}-*")):
            if is_folder_name(folder.name):
                log.info("deleting %s: its job is over, and did not commit it", folder)
                shutil.rmtree(folder, ignore_errors=True)
