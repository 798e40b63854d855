"""The files that a worker lets a job use: its --share folders and its data folder."""

from pathlib import Path

from cdcnet.base.arrays import Buffer
from cdcnet.base.storage import Storage
from cdcnet.daemon.shares import Shares
from cdcnet.daemon.store.replicas import Replicas, file_name


class WorkerStorage(Storage):
    def __init__(self, shares: Shares, replicas: Replicas) -> None:
        self._shares = shares
        self._replicas = replicas

    def open_file(self, path: str) -> int:
        return self._shares.open_file(path)

    def open_folder(self, path: str) -> int:
        return self._shares.open_folder(path)

    def write_at(self, descriptor: int, data: Buffer, offset: int, path: Path) -> None:
        self._replicas.write_at(descriptor, data, offset, path)

    def replica_paths(self, folder: str, count: int) -> list[str]:
        path = self._replicas.folder(folder)
        return [f"{path}/{file_name(number)}" for number in range(count)]

    def create_replica(self, folder: str, number: int) -> tuple[int, Path]:
        return self._replicas.create(folder, number)
