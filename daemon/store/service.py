"""What every node answers about its data folder. The master may have been a worker once."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import trio

from cdcnet.base.errors import JobError
from cdcnet.daemon.config import Config
from cdcnet.daemon.store.picking import RecordPicking
from cdcnet.daemon.store.reading import ReplicaReading
from cdcnet.daemon.store.replicas import inventory
from cdcnet.daemon.store.store import Store
from cdcnet.daemon.traffic import TrafficCounters
from cdcnet.model.dataset import Manifest, Membership, StoredFile, TrashEntry, TrashReason
from cdcnet.proto import messages, services

Result = TypeVar("Result")
_DISK_TIMEOUTS = 3  # a busy disk may be slow for a while
_SLOW_PROBE_S = 1.0
_TRASH_CHECK_S = 600
HUNG = "its disk does not answer"

log = logging.getLogger("cdcnet")


class StoreService(services.Keeping):
    def __init__(self, config: Config, store: Store, traffic: TrafficCounters) -> None:
        self._config = config
        self._store = store
        self.patience_s = _DISK_TIMEOUTS * config.identity.timeout_s
        self._probes: list[float] = []  # when those began that have not returned
        self.calls_on_disk = 0
        self.reading = ReplicaReading(
            config.label, store.replicas, self._in_thread, traffic.add_body
        )
        self.picking = RecordPicking(config.label, store, self.reading.descriptors, self._in_thread)

    def own_claim(self) -> messages.Claim:
        store, may_adopt = self._store, self._config.may_adopt
        return messages.Claim(
            str(store.root),
            store.membership,
            store.ties(),
            store.has_datasets(),
            may_adopt,
            self._config.memory_bytes,
        )

    async def keep_expiring_trash(self) -> None:
        while True:
            await trio.sleep(_TRASH_CHECK_S)
            self.picking.release()
            try:
                await self._in_thread(self._store.expire_trash)
            except (JobError, OSError) as error:
                log.warning("cannot look at the trash: %s", error)

    async def save_job(self, job: str) -> bool:
        """Returns whether its record is on the disk. One that hangs leaves it unsaved."""
        with trio.move_on_after(self.patience_s), suppress(JobError):
            return await self._in_thread(partial(self._store.save_job, job))
        return False

    async def trouble(self) -> str:
        """Why this node cannot use its data folder, if so."""
        why = HUNG
        with trio.move_on_after(self.patience_s - self._stuck_s()):
            # A thread cannot be cancelled, so none is sent after one that seems stuck.
            while self._stuck_s() > _SLOW_PROBE_S:
                await trio.sleep(_SLOW_PROBE_S)
            why = await self._probe()
        return why and (
            f"{self._config.label} cannot use its data folder {self._store.root}: {why}; mend "
            "that, and restart it"
        )

    def _stuck_s(self) -> float:
        """For how long the oldest probe has not returned. It is at most the patience."""
        now = trio.current_time()
        return min(now - min(self._probes.copy(), default=now), self.patience_s)

    async def _probe(self) -> str:
        began = trio.current_time()

        def probe() -> str:
            # Noted here, as a call that is cancelled early never gets its thread.
            self._probes.append(began)
            try:
                return self._store.trouble()
            finally:
                self._probes.remove(began)

        return await trio.to_thread.run_sync(probe, abandon_on_cancel=True)

    async def _in_thread(self, work: Callable[[], Result]) -> Result:
        if self._stuck_s() >= self.patience_s:  # another thread would only hang beside the first
            raise JobError(f"{self._config.label}: {HUNG}")
        self.calls_on_disk += 1
        try:
            return await trio.to_thread.run_sync(work, abandon_on_cancel=True)
        finally:
            self.calls_on_disk -= 1

    async def claim(self) -> messages.Claim:
        return self.own_claim()

    async def admit(self, membership: Membership, changes_cluster: bool) -> None:
        admit = self._store.change_cluster if changes_cluster else self._store.admit
        await self._in_thread(partial(admit, membership))

    async def store_state(self, reread: bool) -> messages.StoreState:
        def read_state() -> messages.StoreState:
            self._store.save_manifests([], reread)
            self._store.expire_trash()
            manifest_store = self._store.manifest_store
            return messages.StoreState(
                versions={name: one.version for name, one in manifest_store.manifests.items()},
                unsaved=sorted(manifest_store.unsaved),
                damaged=sorted(manifest_store.damaged),
                folders=self._store.replicas.labels(),
                trash=self._store.replicas.trashed(),
            )

        return await self._in_thread(read_state)

    async def manifest(self, name: str) -> Manifest:
        return self._store.manifest_store.manifests[name]

    async def save_manifest(self, manifest: Manifest) -> bool:
        manifest_store = self._store.manifest_store
        await self._in_thread(partial(self._store.save_manifests, [manifest]))
        is_kept = manifest_store.manifests[manifest.name].version == manifest.version
        return is_kept and manifest.name not in manifest_store.unsaved

    async def discard(self, folders: dict[str, tuple[TrashReason, str]]) -> None:
        self.picking.release(folders)
        await self._in_thread(partial(self._store.discard, folders))

    async def purge(self, folders: dict[str, str]) -> None:
        self.picking.release(folders)
        await self._in_thread(partial(self._store.purge, folders))

    async def make_room(self, free_bytes: int) -> None:
        await self._in_thread(partial(self._store.trash.make_room, free_bytes))

    async def trash(self) -> dict[str, TrashEntry]:
        await self._in_thread(self._store.expire_trash)
        return await self._in_thread(self._store.replicas.trashed)

    async def last_manifest(self, folder: str) -> Manifest | None:
        return await self._in_thread(partial(self._store.last_manifest, folder))

    async def inventory(
        self, folders: list[str], scrub: bool, only: int | None = None
    ) -> list[list[StoredFile]]:
        path_of, check = self._store.replicas.folder, trio.from_thread.check_cancelled
        return await self._in_thread(
            lambda: [inventory(path_of(folder), scrub, check, only) for folder in folders]
        )
