"""The files that the process which runs a job lets it use."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TypeVar

from cdcnet.base import files
from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import InputError
from cdcnet.base.replica_files import StoredChunk
from cdcnet.base.scratch import Resources, open_resources

Held = TypeVar("Held")


class Storage:
    """A caller's own process may open what its user may, and has no data folder.

    A worker has a subclass, which keeps a job within the --share folders and the data folder.
    """

    node: int | None = None  # Only a worker has a number.
    label = "this process"
    where = ""  # A message adds it to what could not be done, if that was on another host.
    compresses_replicas = False  # The job's new replicas are compressed where that pays.

    def open_file(self, path: str) -> int:
        return files.open_for_reading(path)

    def open_folder(self, path: str) -> int:
        return os.open(path, os.O_RDONLY | os.O_DIRECTORY)

    def check_object(self, url: str) -> None:
        """Raises unless this process may use its credentials for an object or a prefix."""

    def check_cancelled(self) -> None:
        """Raises if the request for which this thread works has been given up."""

    def held(
        self, key: str, opener: Callable[[], AbstractContextManager[Held]]
    ) -> AbstractContextManager[Held]:
        """What `opener` gives. All who hold one key at the same time may share one."""
        return opener()

    def write_at(self, descriptor: int, data: Buffer, offset: int, path: Path) -> None:
        """`path` is only for the message of an error."""
        files.write_at(descriptor, data, offset, path)

    def replica_paths(self, folder: str, count: int) -> list[str]:
        """Where the first files of a folder of replicas are, if this process holds them."""
        raise _no_data_folder()

    def write_replica(self, folder: str, chunk: StoredChunk) -> None:
        """Write to a file of the running job in the data folder."""
        raise _no_data_folder()

    def resources(self) -> AbstractContextManager[Resources]:
        """Threads and a temporary folder, for unpacking an input."""
        return open_resources()


def _no_data_folder() -> InputError:
    return InputError("only a worker has a data folder; run this job on a cluster")


OWN_FILES = Storage()
