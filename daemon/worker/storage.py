"""The files that a worker lets a job use: its --share folders and its data folder."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from cdcnet.base.arrays import Buffer
from cdcnet.base.replica_files import StoredChunk
from cdcnet.base.scratch import Resources
from cdcnet.base.storage import Storage
from cdcnet.base.threads import Threads
from cdcnet.daemon.config import Config
from cdcnet.daemon.shares import Shares
from cdcnet.daemon.store.replicas import Replicas, file_name


class WorkerStorage(Storage):
    def __init__(self, config: Config, replicas: Replicas) -> None:
        self.node = config.identity.node
        self.label = config.label
        self.shares = Shares(config.shares)
        self._threads = config.threads
        self._replicas = replicas

    def open_file(self, path: str) -> int:
        return self.shares.open_file(path)

    def open_folder(self, path: str) -> int:
        return self.shares.open_folder(path)

    def write_at(self, descriptor: int, data: Buffer, offset: int, path: Path) -> None:
        self._replicas.write_at(descriptor, data, offset, path)

    def replica_paths(self, folder: str, count: int) -> list[str]:
        path = self._replicas.folder(folder)
        return [f"{path}/{file_name(number)}" for number in range(count)]

    def write_replica(self, folder: str, chunk: StoredChunk) -> None:
        self._replicas.write(folder, chunk)

    @contextmanager
    def resources(self) -> Iterator[Resources]:
        # It is named like a job's folder, so that a daemon that starts removes what is left of it.
        folder = self._replicas.scratch / f"{secrets.token_hex(6)}-0"
        folder.mkdir()
        try:
            with (
                Threads(self._threads) as threads,
                closing(Resources(folder, threads)) as resources,
            ):
                yield resources
        finally:
            shutil.rmtree(folder, ignore_errors=True)
