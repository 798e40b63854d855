"""What users are told of the datasets. None of it waits in the queue of jobs."""

from collections.abc import Iterable, Iterator

import msgspec

from cdcnet.base.errors import InputError
from cdcnet.base.text import counted
from cdcnet.coding import schemes
from cdcnet.coding.schemes.zones import zones_spanned
from cdcnet.daemon.master.datasets.catalog import Catalog, describe_damage
from cdcnet.daemon.master.datasets.locations import ReplicaLocations, ReplicaLocator
from cdcnet.daemon.master.membership.registry import REJOIN_S, WorkerRegistry
from cdcnet.model.dataset import Contents, Manifest, numbered_anew
from cdcnet.model.design import Labels
from cdcnet.model.report import Dataset
from cdcnet.net.hosts import MASTER
from cdcnet.net.link import Link
from cdcnet.proto import messages

_ANSWER_S = 2.0


def _problems(manifest: Manifest, contents: Contents, found: ReplicaLocations) -> Iterator[str]:
    if not found.copies:
        yield "some of its files are on no node that is up; `cdcctl repair` says more"
    elif found.copies < contents.wanted_copies:
        yield (
            f"it has {found.copies} of {contents.wanted_copies} copies; start the workers that are "
            "down, or run `cdcctl repair`"
        )
    if found.holds[:, MASTER].any():
        yield "some of its replicas are on the master, which runs no jobs; run `cdcctl repair`"
    if manifest.rival_of:
        yield _describe_rival(manifest.name, manifest.rival_of)


def _zones_within_reach(contents: Contents, labels: Labels) -> int:
    """Over how many a repair would spread each file, if the zones have changed."""
    wanted = msgspec.structs.replace(contents.wanted_design, labels=labels)
    if not labels.zones or labels == contents.design.labels or not schemes.follows_zones(wanted):
        return 0
    return min(contents.wanted_copies, len(set(labels.zones)))


def summary(
    name: str, contents: Contents, copies: int, zones: int, problems: Iterable[str]
) -> Dataset:
    design = contents.design
    return Dataset(
        name=name,
        format=contents.format.name,
        bytes=contents.size,
        scheme=design.scheme,
        r=design.r,
        workers=design.workers,
        copies=copies,
        wanted_copies=contents.wanted_copies,
        problem="; ".join(problems),
        survives=max(copies - 1, 0),
        zones=zones,
        transport=contents.sending.transport,
    )


def _describe_rival(name: str, rival_of: str) -> str:
    return (
        f"{name} is another version of {rival_of}, and no one knows which is the later; get what "
        "you need of it, and remove it"
    )


class DatasetListing:
    def __init__(self, registry: WorkerRegistry, catalog: Catalog, locator: ReplicaLocator) -> None:
        self._registry = registry
        self._catalog = catalog
        self._locator = locator

    async def datasets(self) -> tuple[list[Dataset], list[str]]:
        catalog = self._catalog
        stored = [(one, one.contents) for one in catalog.manifests.values() if one.contents]
        folders = {contents.folder: contents.files for _, contents in stored}
        located = await self._locator.locate(folders, patience_s=_ANSWER_S)
        locations = dict(zip(folders, located, strict=True))
        hosts, datasets = self._registry.hosts, []
        labels = hosts.labels_of(hosts.workers)
        for manifest, contents in stored:
            found = locations[contents.folder]
            problems = list(_problems(manifest, contents, found))
            zones = zones_spanned(found.holds[:, hosts.workers], labels)
            if not problems and zones < _zones_within_reach(contents, labels):
                problems.append(
                    f"some of its files lie in only {counted(zones, 'zone')}; run `cdcctl repair`"
                )
            datasets.append(summary(manifest.name, contents, found.copies, zones, problems))
        damaged = catalog.damaged()
        datasets += [
            Dataset(name, "", 0, "", 0, 0, 0, 0, describe_damage(name)) for name in damaged
        ]
        notes = [catalog.doubt()] if catalog.doubt() else []
        notes += [
            f"{member.label} keeps replicas that no dataset names, in datasets/{folder} of "
            "its data folder; nothing proves that they are unwanted, so only you can delete them"
            for member in self._registry.members.values()
            for folder, label in catalog.unnamed_folders(member).items()
            if label not in damaged
        ]
        return sorted(datasets, key=lambda one: one.name), notes

    async def look_up(
        self, name: str, version: str | None, part: int | None, reader: Link
    ) -> messages.Found:
        """It pins what it finds for the reader. One part costs the same, however many there are."""
        for patience_s in (0, REJOIN_S):
            await self._registry.await_workers(patience_s)
            contents = await self._catalog.pin(name, version, reader)
            if (part or 0) >= len(contents.files):
                raise InputError(
                    f"a part of dataset {name} must be a whole number from 0 to "
                    f"{len(contents.files) - 1:,}, not {part}"
                )
            files = contents.files if part is None else contents.files[part : part + 1]
            (found,) = await self._locator.locate({contents.folder: files})
            members = self._registry.members
            if not (lacking := [files[n].number for n in found.lacking_on(list(members))]):
                break
        else:
            raise self._locator.describe_loss(name, contents, lacking, self._registry.absent())
        if part is not None:
            last = (
                next((file for file in reversed(contents.files) if file.size), None)
                if contents.padding
                else None
            )
            padding = contents.padding * (last is files[0])
            contents = msgspec.structs.replace(
                contents, files=numbered_anew(files), padding=padding, templates=()
            )
        able = [node for node in self._registry.links if not members[node].sickness]
        notes = [
            _describe_rival(rival.name, name)
            for rival in self._catalog.manifests.values()
            if rival.rival_of == name
        ]
        is_on_workers = not len(found.lacking_on(able))
        return messages.Found(
            msgspec.structs.replace(contents, tables=None, templates=()),  # Only jobs need those.
            found.located(list(members)),
            is_on_workers,
            notes,
            self._registry.nodes_beside(reader),
        )
