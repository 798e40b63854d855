"""What the master answers about datasets without waiting in the queue."""

import zlib
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

import numpy as np

from cdcnet import formats
from cdcnet.base.errors import BadRecordError
from cdcnet.daemon.master.datasets import slots
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.datasets.listing import DatasetListing
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.datasets.record_counts import RecordCounts
from cdcnet.daemon.master.datasets.trash import ClusterTrash
from cdcnet.daemon.master.membership.registry import REJOIN_S, WorkerRegistry
from cdcnet.daemon.node import Node
from cdcnet.formats import STORED_BY_DEFAULT
from cdcnet.model.reading import Fingerprint
from cdcnet.model.report import Dataset, DatasetPart, Trashed
from cdcnet.net.link import caller
from cdcnet.proto import messages, services


class DatasetService(services.Datasets):
    def __init__(
        self, node: Node, registry: WorkerRegistry, open_jobs: Callable[[], Collection[str]]
    ) -> None:
        self._registry = registry
        self.catalog = Catalog(node, registry, open_jobs)
        self.locator = ReplicaLocator(registry, self.catalog.other_versions)
        self.listing = DatasetListing(registry, self.catalog, self.locator)
        self.record_counts = RecordCounts(registry, self.locator)
        self.trash = ClusterTrash(registry, self.catalog, self.locator)

    async def list_datasets(self) -> tuple[list[Dataset], list[str]]:
        await self._registry.await_workers(0)
        return await self.listing.datasets()

    async def list_trash(self) -> tuple[list[Trashed], list[str]]:
        await self._registry.await_workers(0)
        return await self.trash.listing()

    async def look_up(
        self, name: str, version: str | None = None, part: int | None = None
    ) -> messages.Found:
        return await self.listing.look_up(name, version, part, caller())

    async def number_records(self, name: str, columns: tuple[str, ...]) -> messages.Numbering:
        await self._registry.await_workers(0)
        contents = await self.catalog.pin(name, None, caller())
        formats.require_declared(name, contents.format)
        for patience_s in (0, REJOIN_S):
            await self._registry.await_workers(patience_s)
            counted = await self.record_counts.of_files(contents)
            counts = np.array([count or 0 for count in counted], np.int64)
            found = [n for n, count in enumerate(counted) if count is None] or (
                await self.record_counts.fingerprint(contents, counts, columns)
            )
            if isinstance(found, Fingerprint):
                break
            lacking = found
        else:
            raise self.locator.describe_loss(name, contents, lacking, self._registry.absent())
        holders = slots.planned_nodes(contents, self._registry.hosts)
        return messages.Numbering(
            contents.folder,
            contents.format,
            contents.size,
            zlib.compress(np.vstack([counts, holders.T]).astype("<i8").tobytes()),
            holders.shape[1],
            found,
            contents.sending.compress,
            self._registry.nodes_beside(caller()),
        )

    async def list_parts(self, name: str) -> list[DatasetPart]:
        await self._registry.await_workers(0)
        contents = await self.catalog.pin(name, None, caller())
        counts: Sequence[int | None] = [None] * len(contents.files)
        if contents.format.name != STORED_BY_DEFAULT:
            with suppress(BadRecordError):  # Only a job has to make sense of the records.
                counts = await self.record_counts.of_files(contents)
        found = await self.locator.locate_dataset(contents)
        files = found.located(list(self._registry.members))
        return [
            DatasetPart(file.number, count, size, list(file.holders))
            for file, count, size in zip(files, counts, contents.unpadded_sizes, strict=True)
        ]
