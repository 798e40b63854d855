"""The files of datasets and of running jobs."""

import logging
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import xxhash

from cdcnet.base import files
from cdcnet.base.errors import explain
from cdcnet.base.limits import MIB
from cdcnet.specs.dataset import StoredFile
from cdcnet.specs.fields import is_folder_name

_LABEL = "dataset"  # says whose replicas a folder has, should every manifest be lost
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


class Replicas:
    def __init__(self, root: Path) -> None:
        self.scratch = root / "scratch"
        self.datasets = root / "datasets"

    def folder(self, name: str) -> Path:
        """Where a folder's files are: sealed into a dataset, or still a job's scratch."""
        return self.scratch / name if (self.scratch / name).is_dir() else self.datasets / name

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

    def inventory(
        self, folder: str, scrub: bool, check_cancelled: Callable[[], None]
    ) -> list[StoredFile]:
        """The files that are there. Only `scrub` reads them, for their hashes."""
        found = []
        for path in self.folder(folder).glob("file-*"):
            with suppress(OSError):
                if match := _FILE_NAME.fullmatch(path.name):
                    digest = _hash(path, check_cancelled) if scrub else 0
                    found.append(StoredFile(int(match[1]), path.stat().st_size, digest))
        return found

    def labels(self) -> dict[str, str]:
        """Each folder of a dataset, with that dataset's name if it is known."""
        labels = dict.fromkeys(filter(is_folder_name, sorted(os.listdir(self.datasets))), "")
        for folder in labels:
            with suppress(OSError):
                labels[folder] = (self.datasets / folder / _LABEL).read_text(errors="replace")
        return labels

    def label(self, folder: str, dataset: str) -> None:
        files.replace_durably(self.datasets / folder / _LABEL, dataset.encode())

    def seal(self, source: str, target: str, dataset: str) -> None:
        """Move a job's scratch files into a dataset, durably."""
        paths = sorted((self.scratch / source).iterdir())
        for path in paths:
            files.sync(path)
        (self.datasets / target).mkdir(exist_ok=True)
        for path in paths:
            path.replace(self.datasets / target / path.name)
        (self.scratch / source).rmdir()
        self.label(target, dataset)  # which syncs the folder too
        files.sync(self.datasets)

    def discard(self, folder: str, reason: str) -> None:
        """The only way in which a dataset's replicas go."""
        log.info("deleting %s: %s", self.datasets / folder, reason)
        try:
            shutil.rmtree(self.datasets / folder)
        except OSError as error:
            log.warning("cannot delete %s", explain(error))

    def clear_scratch(self, job: str = "*") -> None:
        for folder in sorted(self.scratch.glob(f"{job}-*")):
            log.info("deleting %s: its job is over, and did not commit it", folder)
            shutil.rmtree(folder, ignore_errors=True)
