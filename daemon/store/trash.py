"""Replicas that no dataset names any more. They wait for a day, in case that was a mistake."""

import logging
import os
import re
import shutil
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar, cast, get_args

from cdcnet.base import files
from cdcnet.base.errors import explain
from cdcnet.base.limits import TRASH_LIFETIME_S
from cdcnet.model.dataset import TrashReason
from cdcnet.model.fields import is_folder_name

Result = TypeVar("Result")

# The files of an interrupted put wait here too. They are no version, so users do not see them.
Reason = TrashReason | Literal["interrupted"]

# All that is known of an entry is in its name, so that one rename makes it, even on a full disk.
_ENTRY_NAME = re.compile(rf"(.+)\.({'|'.join(get_args(TrashReason))}|interrupted)\.([0-9]+)")

log = logging.getLogger("cdcnet")


class Entry(NamedTuple):
    dropped_at: int  # in seconds of the wall clock
    folder: str
    reason: Reason
    path: Path

    @property
    def seconds_left(self) -> float:
        return max(self.dropped_at + TRASH_LIFETIME_S - time.time(), 0.0)


def _size_of(folder: Path) -> int:
    """A file that a later version has too would free nothing."""
    with suppress(OSError):  # It may just have been deleted.
        return sum(one.st_size for one in map(os.stat, folder.iterdir()) if one.st_nlink == 1)
    return 0


def delete_replicas(path: Path, why: str) -> bool:
    """This is the only way in which a dataset's replicas are destroyed."""
    log.info("deleting %s: %s", path, why)
    try:
        shutil.rmtree(path)
        # The master may now forget why they went, so a power cut must not bring them back.
        files.sync(path.parent)
    except OSError as error:
        log.warning("cannot delete %s", explain(error))
        return False
    return True


class Trash:
    """Any thread may use it."""

    def __init__(self, root: Path, named_folders: Callable[[], Collection[str]]) -> None:
        """A folder that a manifest names is on its way out of the trash, and is never deleted."""
        self.path = root / "trash"
        self._named_folders = named_folders
        self._changing = threading.Lock()
        self._deletions = 0
        self._sizes: dict[Path, int] = {}

    def entries(self) -> list[Entry]:
        """The oldest comes first. Whatever else someone has put there is not ours."""
        names = os.listdir(self.path) if self.path.is_dir() else []
        return sorted(
            Entry(int(match[3]), match[1], cast(Reason, match[2]), self.path / match[0])
            for match in map(_ENTRY_NAME.fullmatch, names)
            if match and is_folder_name(match[1])
        )

    def find(self, folder: str) -> Path | None:
        return next((one.path for one in reversed(self.entries()) if one.folder == folder), None)

    def size(self) -> int:
        """Every job asks, so each entry's files are looked at only once."""
        known, paths = self._sizes, (entry.path for entry in self.entries())
        self._sizes = sizes = {
            path: known[path] if path in known else _size_of(path) for path in paths
        }
        return sum(sizes.values())

    def add(self, replicas: Path, reason: Reason, why: str) -> None:
        log.info("moving %s to the trash: %s", replicas, why)
        try:
            files.make_folder_durably(self.path)
            replicas.rename(self.path / f"{replicas.name}.{reason}.{int(time.time())}")
            files.sync(self.path)
            files.sync(replicas.parent)
        except OSError as error:
            log.warning("cannot move %s", explain(error))

    def give_back_named(self, datasets: Path) -> None:
        """Move the folders that a manifest names again to where its jobs look for them."""
        with self._changing:
            named = self._named_folders()
            for entry in reversed(self.entries()):
                if entry.folder in named and not (datasets / entry.folder).exists():
                    log.info("restoring %s", entry.path)
                    entry.path.rename(datasets / entry.folder)
                    files.sync(datasets)

    def take_out(self, entry: Entry, target: Path) -> None:
        with self._changing, suppress(FileNotFoundError):  # It may have given way meanwhile.
            entry.path.rename(target)

    def delete(self, folder: str, why: str) -> None:
        with self._changing:
            for entry in self._deletable():
                if entry.folder == folder:
                    self._delete(entry, why)

    def expire(self) -> None:
        with self._changing:
            for entry in self._deletable():
                if not entry.seconds_left:
                    self._delete(entry, "it has been in the trash for a day")

    def make_room(self, free_bytes: int) -> None:
        """Delete the oldest entries until the disk has so much free, or none is left."""
        with self._changing:
            while self.entries() and shutil.disk_usage(self.path).free < free_bytes:
                if not self._delete_oldest():
                    return

    def giving_way_to(self, write: Callable[[], Result], target: int | Path) -> Result:
        """Repeat a write to `target` that meets a full disk, while the trash can make room."""
        while True:
            deletions_before = self._deletions
            try:
                return write()
            except OSError as error:
                if error.errno not in files.DISK_FULL or not self._shares_a_disk_with(target):
                    raise
                with self._changing:
                    # Another thread may have made room meanwhile.
                    if self._deletions == deletions_before and not self._delete_oldest():
                        raise

    def _shares_a_disk_with(self, target: int | Path) -> bool:
        return self.path.is_dir() and os.stat(target).st_dev == self.path.stat().st_dev

    def _deletable(self) -> list[Entry]:
        named = self._named_folders()
        return [entry for entry in self.entries() if entry.folder not in named]

    def _delete_oldest(self) -> bool:
        return any(self._delete(entry, "a job needs the room") for entry in self._deletable())

    def _delete(self, entry: Entry, why: str) -> bool:
        is_gone = delete_replicas(entry.path, why)
        self._deletions += is_gone
        return is_gone
