"""Where a scattered input lies now, for placing it by another design."""

from collections.abc import Sequence

from cdcnet.base.errors import JobError
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.datasets.locations import ReplicaLocator
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.sources.replicas import ReplicaSource
from cdcnet.specs.dataset import Contents
from cdcnet.specs.worker_files import Home


def find_version(catalog: Catalog, name: str, folder: str) -> Contents:
    """The job has pinned it, unless it is a repair, which no other job of that name can pass."""
    if not (contents := catalog.find_version(name, folder)):
        raise JobError(f"dataset {name} was replaced while this job waited; submit it again")
    return contents


async def of_dataset(
    locator: ReplicaLocator, workers: JobWorkers, name: str, contents: Contents
) -> tuple[ReplicaSource, list[Home]]:
    """The replicas are checked first, as their hashes cannot vouch for a range of them."""
    found = await locator.locate_dataset(contents, scrub=True)
    workers.drop_disconnected()
    # The sick and the master are sources too, but the last to be tried.
    nodes = workers.nodes + [node for node in workers.members if node not in workers.links]
    if len(lacking := found.lacking_on(nodes)):
        raise locator.describe_loss(name, contents, lacking, workers.lost)
    source = ReplicaSource(contents.size, contents.folder, [file.size for file in contents.files])
    return source, [Home(file.size, file.holders) for file in found.located(nodes)]


def require_owners(workers: JobWorkers, homes: Sequence[Home]) -> None:
    """A worker's own files are nowhere else, so a job cannot go on without it."""
    for node in sorted({node for home in homes for node in home.holders} - set(workers.nodes)):
        raise JobError(
            f"some of the input is only on {workers.hosts.label(node)}, which cannot take part: "
            f"{workers.lost.get(node, 'it is no worker')}; bring it back, and run this again"
        )
