"""The files that the process which runs a job lets it use."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TypeVar

from cdcnet.base import files
from cdcnet.base.arrays import Buffer
from cdcnet.base.replica_files import StoredChunk
from cdcnet.base.scratch import Resources, open_resources
from cdcnet.model.fields import CLIENT

Held = TypeVar("Held")


class Storage:
    """A caller's own process may open what its user may."""

    node = CLIENT
    label = "this process"
    where = ""  # A message adds it to what could not be done, if that was on another host.

    shared_folders: Sequence[Path] = ()  # A worker's relative paths count from each.

    def covers(self, path: str) -> bool:
        """Whether the path may be used just now. Only opening it can be relied on."""
        return True

    def open_file(self, path: str) -> int:
        return files.open_for_reading(path)

    def open_folder(self, path: str) -> int:
        return os.open(path, os.O_RDONLY | os.O_DIRECTORY)

    def check_object(self, url: str) -> None:
        """Raises unless this process may use its credentials for an object or a prefix."""

    def check_cancelled(self) -> None:
        """Raises if the request for which this thread works has been given up."""

    def write_at(self, descriptor: int, data: Buffer, offset: int, path: Path) -> None:
        """`path` is only for the message of an error."""
        files.write_at(descriptor, data, offset, path)

    def resources(self) -> AbstractContextManager[Resources]:
        """Threads and a temporary folder, for unpacking an input."""
        return open_resources()


class CancellableStorage(Storage):
    """It is for work that a task has given to a thread."""

    def check_cancelled(self) -> None:
        import trio  # A job in one process never needs it.

        with suppress(RuntimeError):  # Only the thread that trio has started can tell.
            trio.from_thread.check_cancelled()


class NodeStorage(Storage, ABC):
    """A worker keeps a job within its --share folders, and has a data folder."""

    compresses_replicas = False  # The job's new replicas are compressed where that pays.

    @abstractmethod
    def held(self, key: str, opener: Callable[[], AbstractContextManager[Held]]) -> Held:
        """What `opener` gives, for the job or the client that asks. All share one for a key."""

    @abstractmethod
    def replica_paths(self, folder: str, numbers: Iterable[int]) -> list[str]:
        """Where these files of a folder of replicas are, if this worker holds them."""

    @abstractmethod
    def write_replica(self, folder: str, chunk: StoredChunk) -> None:
        """Write to a file of the running job in the data folder."""


OWN_FILES = Storage()
