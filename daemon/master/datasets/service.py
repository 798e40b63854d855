"""What the master answers about datasets without waiting in the queue."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

from cdcnet.base.errors import BadRecordError
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.datasets.listing import DatasetListing
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.datasets.record_counts import RecordCounts
from cdcnet.daemon.master.datasets.trash import ClusterTrash
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.daemon.node import Node
from cdcnet.formats import STORED_BY_DEFAULT
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message
from cdcnet.specs.report import DatasetPart


class DatasetService:
    def __init__(
        self, node: Node, registry: WorkerRegistry, open_jobs: Callable[[], Collection[str]]
    ) -> None:
        self._registry = registry
        self.catalog = Catalog(node, registry, open_jobs)
        self.locator = ReplicaLocator(registry, self.catalog.other_versions)
        self.listing = DatasetListing(registry, self.catalog, self.locator)
        self.record_counts = RecordCounts(registry, self.locator)
        self.trash = ClusterTrash(registry, self.catalog, self.locator)
        self.handlers: dict[type[Message], Handler] = {
            messages.ListDatasets: self._list_datasets,
            messages.ListTrash: self._list_trash,
            messages.Lookup: self._lookup,
            messages.ListParts: self._list_parts,
            **node.store_service.reading.handlers,
        }

    async def _list_datasets(self, link: Link, request: messages.ListDatasets) -> Message:
        await self._registry.await_workers(0)
        return await self.listing.datasets()

    async def _list_trash(self, link: Link, request: messages.ListTrash) -> Message:
        await self._registry.await_workers(0)
        return await self.trash.listing()

    async def _lookup(self, link: Link, request: messages.Lookup) -> Message:
        return await self.listing.lookup(request, link)

    async def _list_parts(self, link: Link, request: messages.ListParts) -> Message:
        await self._registry.await_workers(0)
        contents = await self.catalog.pin(request.name, None, link)
        counts: Sequence[int | None] = [None] * len(contents.files)
        if contents.format.name != STORED_BY_DEFAULT:
            with suppress(BadRecordError):  # Only a job has to make sense of the records.
                counts = await self.record_counts.of_files(contents)
        found = await self.locator.locate_dataset(contents)
        files = found.located(list(self._registry.members))
        return messages.PartListing(
            [
                DatasetPart(file.number, count, size, list(file.holders))
                for file, count, size in zip(files, counts, contents.unpadded_sizes, strict=True)
            ]
        )
