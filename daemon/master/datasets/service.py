"""What the master answers about datasets without waiting in the queue."""

from collections.abc import Callable, Collection

from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.datasets.listing import DatasetListing
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.datasets.trash import ClusterTrash
from cdcnet.daemon.master.membership.registry import WorkerRegistry
from cdcnet.daemon.node import Node
from cdcnet.net.link import Handler, Link
from cdcnet.proto import messages
from cdcnet.proto.messages import Message


class DatasetService:
    def __init__(
        self, node: Node, registry: WorkerRegistry, open_jobs: Callable[[], Collection[str]]
    ) -> None:
        self._registry = registry
        self.catalog = Catalog(node, registry, open_jobs)
        self.locator = ReplicaLocator(registry, self.catalog.other_versions)
        self.listing = DatasetListing(registry, self.catalog, self.locator)
        self.trash = ClusterTrash(registry, self.catalog, self.locator)
        self.handlers: dict[type[Message], Handler] = {
            messages.ListDatasets: self._list_datasets,
            messages.ListTrash: self._list_trash,
            messages.Lookup: self._lookup,
            messages.Read: node.store_service.handlers[messages.Read],
        }

    async def _list_datasets(self, link: Link, request: messages.ListDatasets) -> Message:
        await self._registry.await_workers(0)
        return await self.listing.datasets()

    async def _list_trash(self, link: Link, request: messages.ListTrash) -> Message:
        await self._registry.await_workers(0)
        return await self.trash.listing()

    async def _lookup(self, link: Link, request: messages.Lookup) -> Message:
        return await self.listing.lookup(request.name, link)
