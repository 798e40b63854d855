"""The datasets. Every node keeps every manifest, so that no single disk decides what exists."""

import logging
import time

import trio

from cdcnet.base.errors import CdcError, InputError
from cdcnet.daemon.store import Store
from cdcnet.net.link import Link
from cdcnet.proto import messages
from cdcnet.specs.dataset import Contents, Manifest
from cdcnet.specs.report import Dataset

log = logging.getLogger("cdcnet")


class Catalog:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._writing = trio.Lock()

    def datasets(self) -> list[Dataset]:
        manifests = sorted(self._store.manifests.items())
        return [
            manifest.contents.summary(name) for name, manifest in manifests if manifest.contents
        ]

    def find(self, name: str) -> Contents:
        manifest = self._store.manifests.get(name)
        if not (manifest and manifest.contents):
            raise InputError(f"there is no dataset {name}; `cdcctl ls` lists them")
        return manifest.contents

    async def commit(self, name: str, contents: Contents | None) -> None:
        """Here a dataset appears, changes or goes. Its replicas are durable by now."""
        generation = max(time.time_ns(), self._store.generations().get(name, 0) + 1)
        await self._adopt(Manifest(name, generation, contents))

    async def reconcile(self, worker: Link, running: str | None) -> None:
        """Exchange manifests, and let the worker drop the replicas that none names any more."""
        try:
            theirs = (await worker.call(messages.ListManifests(), messages.Generations)).generations
            for name, generation in theirs.items():
                if generation > self._store.generations().get(name, -1):
                    await self._adopt(
                        (await worker.call(messages.GetManifest(name), messages.Adopt)).manifest
                    )
            for name, manifest in list(self._store.manifests.items()):
                if manifest.generation > theirs.get(name, -1):
                    await worker.call(messages.Adopt(manifest), messages.Done)
            # The running job may have sealed files there, and commit them at any moment.
            await worker.call(messages.Prune([running] if running else []), messages.Done)
        except (CdcError, OSError) as error:
            log.warning("cannot exchange manifests with %s: %s", worker.label, error)

    async def _adopt(self, manifest: Manifest) -> None:
        async with self._writing:
            await trio.to_thread.run_sync(self._store.adopt, manifest)
