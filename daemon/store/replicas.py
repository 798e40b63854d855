"""The files of datasets and of running jobs."""

import logging
import os
import re
import shutil
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from pathlib import Path

import xxhash

from cdcnet.base import files
from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import JobError, ReplicaError
from cdcnet.base.limits import MIB
from cdcnet.base.replica_files import COMPRESSED_SUFFIX, ReplicaFile, StoredChunk
from cdcnet.base.spool import Spool
from cdcnet.daemon.store.trash import Trash
from cdcnet.formats.readers import version_of
from cdcnet.model.dataset import Manifest, StoredFile, TrashEntry
from cdcnet.model.fields import is_folder_name, job_of
from cdcnet.model.splits import Home
from cdcnet.proto.stored.manifest import decode_manifest, encode_stored

_LABEL = "dataset"  # says whose replicas a folder has, should every manifest be lost
_LAST_MANIFEST = "manifest.json"  # `restore` needs it once no other manifest names the folder.
_PUT_LABEL = "put"  # In scratch, it has a put's dataset and key.
_FILE_NAME = re.compile(r"file-(\d{5,9})(\.zst|)")
_REMEMBERED_SIZES = 16_384  # Every job asks for them, and a compressed replica must be read.

log = logging.getLogger("cdcnet")


def file_name(number: int) -> str:
    return f"file-{number:05}"


def _names(number: int) -> tuple[str, str]:
    """A replica has the first of these that exists."""
    return file_name(number) + COMPRESSED_SUFFIX, file_name(number)


def _hash(file: ReplicaFile, check_cancelled: Callable[[], None]) -> int:
    """Hashes what can be read, so that a file with a bad sector or block counts as corrupt."""
    digest = xxhash.xxh3_64()
    with suppress(OSError, ReplicaError):
        for offset in range(0, file.size, MIB):
            check_cancelled()
            digest.update(file.read(offset, MIB))
    return digest.intdigest()


@lru_cache(_REMEMBERED_SIZES)
def _plain_size(path: str, _version: str) -> int:
    with ReplicaFile(path) as file:
        return file.size


def inventory(
    folder: Path, scrub: bool, check_cancelled: Callable[[], None], only: int | None = None
) -> list[StoredFile]:
    """The files that are there. Only `scrub` reads them, for their hashes."""
    found = {}
    try:
        names = sorted(os.listdir(folder) if only is None else _names(only))
    except OSError:
        return []
    for match in filter(None, map(_FILE_NAME.fullmatch, names)):
        number, path = int(match[1]), f"{folder}/file-{match[1]}"
        with suppress(OSError, ReplicaError):
            if scrub:
                with ReplicaFile(path) as file:
                    found[number] = StoredFile(number, file.size, _hash(file, check_cancelled))
            elif version := version_of(status := os.stat(path + match[2])):
                size = _plain_size(path, version) if match[2] else status.st_size
                found[number] = StoredFile(number, size, 0)
    return list(found.values())


def _label_of(folder: Path, name: str = _LABEL) -> str:
    with suppress(OSError):
        return (folder / name).read_text(errors="replace")
    return ""


class Replicas:
    def __init__(self, root: Path, trash: Trash) -> None:
        self._trash = trash
        self.scratch = root / "scratch"
        self.datasets = root / "datasets"
        self.puts: set[str] = set()  # The files of these jobs start for the disk as they come.

    def folder(self, name: str) -> Path:
        """Where a folder's files are: in a job's scratch, in a dataset, or by now in the trash."""
        places = (path for path in (self.scratch / name, self.datasets / name) if path.is_dir())
        return next(places, None) or self._trash.find(name) or self.datasets / name

    def path(self, folder: str, number: int) -> str:
        """Returns it without the suffix that a compressed replica has."""
        return str(self.folder(folder) / file_name(number))

    def open(self, folder: str, number: int) -> ReplicaFile:
        return ReplicaFile(self.path(folder, number))

    def _create(self, path: Path) -> int:
        def create() -> int:
            try:
                return os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
            except FileNotFoundError:
                path.parent.mkdir(0o700, exist_ok=True)
                return os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)

        return self._trash.giving_way_to(create, self.scratch)

    def write_at(self, descriptor: int, data: Buffer, offset: int, path: Path) -> None:
        """A job writes through this, so that the trash gives way to it."""
        write = partial(files.write_at, descriptor, data, offset, path)
        self._trash.giving_way_to(write, descriptor)

    def write(self, folder: str, chunk: StoredChunk) -> None:
        """Write to a job's scratch file."""
        name = file_name(chunk.number) + COMPRESSED_SUFFIX * chunk.is_compressed
        path = self.scratch / folder / name
        descriptor = self._create(path)
        try:
            self.write_at(descriptor, chunk.data, chunk.offset, path)
            if job_of(folder) in self.puts:
                files.start_sync(descriptor, chunk.offset, len(chunk.data))
        finally:
            os.close(descriptor)

    def link(self, folder: str, files: Sequence[tuple[int, Home]]) -> set[int]:
        """Give replicas that are here these numbers in a job's folder. Returns those it found."""
        target, linked = self.scratch / folder, set()
        self._trash.giving_way_to(partial(target.mkdir, 0o700, exist_ok=True), self.scratch)
        left, folder_of = set(os.listdir(target)), cache(self.folder)
        for number, home in files:
            assert home.folder
            if not left.isdisjoint(_names(number)):  # An earlier try has left it.
                self.drop(folder, number)
            for old, new in zip(_names(home.number), _names(number), strict=True):
                paths = f"{folder_of(home.folder)}/{old}", f"{target}/{new}"
                try:
                    os.link(*paths)
                except FileNotFoundError:
                    continue
                except OSError:  # Not every file system has links.
                    self._trash.giving_way_to(partial(shutil.copy, *paths), target)
                linked.add(number)
                break
        return linked

    def drop(self, folder: str, *numbers: int) -> None:
        """Delete a job's scratch files, or what there is of them."""
        for path in (path for number in numbers for path in self._paths(folder, number)):
            path.unlink(missing_ok=True)

    def stored_bytes(self, folder: str, number: int) -> int:
        """Returns how much there is of a job's scratch file."""
        return max(
            (path.stat().st_size for path in self._paths(folder, number) if path.exists()),
            default=0,
        )

    def _paths(self, folder: str, number: int) -> list[Path]:
        return [self.scratch / folder / name for name in _names(number)]

    def is_intact(self, folder: str, file: StoredFile, check_cancelled: Callable[[], None]) -> bool:
        with suppress(OSError, ReplicaError), self.open(folder, file.number) as replica:
            return replica.size == file.size and _hash(replica, check_cancelled) == file.hash
        return False

    def take_up(self, folder: str, dataset: str, key: str) -> list[tuple[int, int]]:
        """Start a put's folder with what an earlier try left. Returns each file and its size."""
        path, label = self.scratch / folder, f"{dataset} {key}"
        for earlier in sorted(self.scratch.glob(f"{job_of(folder)}-*")):
            if _label_of(earlier, _PUT_LABEL) == label and not path.exists():
                earlier.rename(path)
        for entry in reversed(self._trash.entries()):
            its_label = _label_of(entry.path, _PUT_LABEL) if entry.reason == "interrupted" else ""
            if its_label == label and not path.exists():
                self._trash.take_out(entry, path)
            elif its_label.partition(" ")[0] == dataset:
                self._trash.delete(entry.folder, "another put of its dataset has begun")
        descriptor = self._create(path / _PUT_LABEL)
        try:
            self.write_at(descriptor, label.encode(), 0, path)
        finally:
            os.close(descriptor)
        matches = filter(None, map(_FILE_NAME.fullmatch, sorted(os.listdir(path))))
        return [(int(match[1]), (path / match[0]).stat().st_size) for match in matches]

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
            if entry.reason != "interrupted"
        }

    def keep_last_manifest(self, folder: str, manifest: Manifest) -> None:
        path = self.folder(folder)
        if path.is_dir():
            files.replace_durably(path / _LAST_MANIFEST, encode_stored(manifest))

    def last_manifest(self, folder: str) -> Manifest | None:
        with suppress(OSError, JobError):
            manifest = decode_manifest((self.folder(folder) / _LAST_MANIFEST).read_bytes())
            if manifest.contents and manifest.contents.folder == folder:
                return manifest
        return None

    def seal(self, source: str, target: str, dataset: str) -> None:
        """Move a job's scratch files into a dataset, durably."""
        made, sealed = self.scratch / source, self.datasets / target
        (made / _PUT_LABEL).unlink(missing_ok=True)
        names = Counter(
            one.inode()
            for path in self.scratch.glob(f"{job_of(source)}-*")
            for one in os.scandir(path)
        )
        for one in sorted(os.scandir(made), key=os.fspath):
            # A file that also has a name outside the job's scratch has been sealed before.
            if one.stat().st_nlink <= names[one.inode()]:
                files.sync(Path(one))
        with_room = partial(self._trash.giving_way_to, target=self.datasets)
        if sealed.exists():
            for path in sorted(made.iterdir()):
                # A corrupt replica that this one replaces may have the other of the two names.
                other_name = path.stem if path.suffix else path.name + COMPRESSED_SUFFIX
                (sealed / other_name).unlink(missing_ok=True)
                path.replace(sealed / path.name)
            made.rmdir()
        else:
            with_room(partial(made.rename, sealed))
        with_room(partial(self.label, target, dataset))  # which syncs the folder too
        files.sync(self.datasets)

    def clear_scratch(self, job: str = "*", is_interrupted: bool = False) -> None:
        self.puts.discard(job)
        for folder in sorted(self.scratch.glob(f"{job}-*")):
            if is_interrupted and (folder / _PUT_LABEL).exists() and any(folder.glob("file-*")):
                self._trash.add(folder, "interrupted", "its put may be run again")
            if is_folder_name(folder.name) and folder.exists():
                log.info("deleting %s: its job is over, and needs it no more", folder)
                shutil.rmtree(folder, ignore_errors=True)
