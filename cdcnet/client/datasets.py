"""What the client does with stored datasets: look them up, fetch them and repair them."""

import os
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path

import msgspec

from cdcnet import formats
from cdcnet.base.errors import BadRecordError, JobError, first_error, os_errors_as
from cdcnet.base.scratch import Resources
from cdcnet.base.text import warn
from cdcnet.client import transfer
from cdcnet.client.job_connection import JobConnection
from cdcnet.client.session import Session, call_master, in_session
from cdcnet.formats.parts import Part
from cdcnet.net.connect import Identity
from cdcnet.proto import messages
from cdcnet.sinks.assembly import assemble
from cdcnet.sinks.staged import StagedOutput
from cdcnet.sources.files import FileInput
from cdcnet.sources.inspection import InspectedFiles
from cdcnet.specs.dataset import Contents
from cdcnet.specs.fields import DATASET_PREFIX
from cdcnet.specs.options import Settings
from cdcnet.specs.records import Extent
from cdcnet.specs.report import Repair

_MOST_VERSIONS_TRIED = 5


class ClusterDatasets:
    def __init__(self, identity: Callable[[], Identity]) -> None:
        """`identity` starts the cluster, so it is called only when the cluster is first needed."""
        self._identity = identity

    def exists(self, name: str) -> bool:
        listed = call_master(self._identity(), messages.ListDatasets(), messages.DatasetListing)
        return any(dataset.name == name for dataset in listed.datasets)

    def look_up(self, name: str) -> tuple[Contents, bool, list[str]]:
        found = call_master(self._identity(), messages.Lookup(name), messages.Found)
        return found.contents, found.is_on_workers, found.notes

    def copy(self, name: str, resources: Resources) -> tuple[Path, Contents]:
        path = resources.scratch / f"{DATASET_PREFIX}{name}"
        with os_errors_as(JobError, f"cannot copy dataset {name} to {resources.scratch}"):
            contents, parts = self._download(name, resources.scratch / "records")
            path.unlink(missing_ok=True)
            assemble(formats.open_format(contents.format).file(parts), path, resources.threads)
        return path, contents

    def save(self, name: str, output: StagedOutput) -> None:
        """Write a dataset as one file."""
        contents, _, _ = self.look_up(name)
        formats.check_output_name(output.name, formats.open_format(contents.format))
        contents, parts = self._download(name, output.staging / "records")
        output.write(formats.open_format(contents.format), [parts])

    def _download(self, name: str, path: Path) -> tuple[Contents, list[Part]]:
        contents, notes = in_session(self._identity(), lambda session: fetch(session, name, path))
        warn(notes)
        size = contents.size - contents.padding
        os.truncate(path, size)
        cuts = [
            min(cut, size) for cut in accumulate((file.size for file in contents.files), initial=0)
        ]
        *others, last = (Part(path, end - start, start) for start, end in pairwise(cuts))
        return contents, [*(replace(part, is_last=False) for part in others), last]


async def fetch(session: Session, name: str, path: Path) -> tuple[Contents, list[str]]:
    """Write a dataset's files end to end. Returns what they are, and notes for the user."""
    found = await session.call(messages.Lookup(name), messages.Found)
    for _ in range(_MOST_VERSIONS_TRIED):
        try:
            with first_error():
                notes = await transfer.fetch_dataset(session, name, found, path)
        except JobError as error:
            # Reading does not wait in the queue, so a put or an rm may have taken the files away.
            folder = found.contents.folder
            found = await session.call(messages.Lookup(name), messages.Found)
            if found.contents.folder == folder:
                raise type(error)("; ".join([str(error), *found.notes])) from error.__cause__
            path.unlink(missing_ok=True)
        else:
            if any(len(file.holders) < found.contents.wanted_copies for file in found.files):
                notes.append(f"dataset {name} is short of copies; see `cdcctl status`")
            return found.contents, found.notes + notes
    raise JobError(f"dataset {name} was replaced each time that it was read; get it again later")


def _as_input(name: str, contents: Contents, path: Path) -> FileInput:
    """From its files end to end, with an extent for each, as a format may need them apart."""
    ends = list(accumulate((file.size for file in contents.files), initial=0))
    extents = [
        Extent(str(path), contents.size, start, footer_bytes=contents.size - end)
        for start, end in pairwise(ends)
    ]
    labels = [DATASET_PREFIX + name] * len(extents)
    return FileInput(InspectedFiles(formats.open_format(contents.format), extents, labels), [])


async def repair(session: Session, name: str, resources: Resources) -> Repair:
    async def repair_in_place() -> messages.Repaired:
        return await JobConnection().run(session, messages.RepairDataset(name), messages.Repaired)

    first = await repair_in_place()
    if not first.needs_placing:
        return first.repair
    path = resources.scratch / "records"
    contents, _ = await fetch(session, name, path)
    copy = _as_input(name, contents, path)
    put = messages.Put(
        name,
        copy.source.packed(),
        contents.format,
        contents.padding,
        Settings(),
        contents.folder,
        is_repair=True,
    )
    try:
        placed = await JobConnection(copy, None, resources).run(
            session, put, messages.DatasetStored
        )
    except BadRecordError as error:
        raise copy.locate(error) from None
    last = (await repair_in_place()).repair
    return msgspec.structs.replace(last, restored=placed.replicas + last.restored)
