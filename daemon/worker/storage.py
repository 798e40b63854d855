"""The files that a worker lets a job use: what --share names, and its data folder."""

import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from copy import copy
from pathlib import Path
from typing import Self

import trio

from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import StoreRefusalError
from cdcnet.base.replica_files import StoredChunk
from cdcnet.base.scratch import Resources
from cdcnet.base.threads import Threads
from cdcnet.daemon.config import Config
from cdcnet.daemon.shares import Shares
from cdcnet.daemon.store.replicas import Replicas, file_name
from cdcnet.daemon.worker.scopes import Scope, Scopes
from cdcnet.io.storage import CancellableStorage, Held, NodeStorage
from cdcnet.net.link import Link


def held_name(key: str) -> str:
    """That of the scope."""
    return f"held {key}"


class WorkerStorage(CancellableStorage, NodeStorage):
    def __init__(self, config: Config, replicas: Replicas, scopes: Scopes) -> None:
        self.node = config.identity.node
        self.label = config.label
        self.where = f" on {config.label}"
        self.shares = Shares(config.shares, config.shared_urls)
        self.shared_folders = config.shares
        self._scopes = scopes
        self._owner: Link | Scope | None = None
        self._threads = config.threads
        self._replicas = replicas

    def owned_by(self, owner: Link | Scope) -> Self:
        """The same, where what is `held` stays for as long as this owner does."""
        storage = copy(self)
        storage._owner = owner
        return storage

    def covers(self, path: str) -> bool:
        return self.shares.covers(path)

    def open_file(self, path: str) -> int:
        return self.shares.open_file(path)

    def open_folder(self, path: str) -> int:
        return self.shares.open_folder(path)

    def check_object(self, url: str) -> None:
        if not self.shares.covers_url(url):
            raise StoreRefusalError(
                f"{self.label} does not share {url}", "give cdcnetd a --share that has it"
            )

    def held(self, key: str, opener: Callable[[], AbstractContextManager[Held]]) -> Held:
        async def hold() -> Held:
            assert self._owner
            return await (await self._scopes.open(held_name(key), self._owner)).keep(key, opener)

        return trio.from_thread.run(hold)

    def write_at(self, descriptor: int, data: Buffer, offset: int, path: Path) -> None:
        self._replicas.write_at(descriptor, data, offset, path)

    def replica_paths(self, folder: str, numbers: Iterable[int]) -> list[str]:
        path = self._replicas.folder(folder)
        return [f"{path}/{file_name(number)}" for number in numbers]

    def write_replica(self, folder: str, chunk: StoredChunk) -> None:
        self._replicas.write(folder, chunk)

    @contextmanager
    def resources(self) -> Iterator[Resources]:
        # It is named like a job's folder, so that a daemon that starts removes what is left of it.
        folder = self._replicas.scratch / f"{secrets.token_hex(6)}-0"
        folder.mkdir(0o700)
        try:
            with (
                Threads(self._threads) as threads,
                closing(Resources(folder, threads)) as resources,
            ):
                yield resources
        finally:
            shutil.rmtree(folder, ignore_errors=True)
