"""What the client does with stored datasets: look them up, and fetch them."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

import msgspec

from cdcnet import formats
from cdcnet.base.errors import JobError, first_error, os_errors_as
from cdcnet.base.scratch import Resources
from cdcnet.base.text import warn
from cdcnet.client import transfer
from cdcnet.client.options import whole_number
from cdcnet.client.ordering import await_writers
from cdcnet.client.session import Session, call_master, in_session
from cdcnet.formats.parts import Part
from cdcnet.net.connect import Identity
from cdcnet.proto import messages
from cdcnet.sinks.assembly import assemble
from cdcnet.sinks.staged import StagedOutput
from cdcnet.specs.dataset import Contents
from cdcnet.specs.fields import DATASET_PREFIX

_MOST_VERSIONS_TRIED = 5


class ClusterDatasets:
    def __init__(self, identity: Callable[[], Identity]) -> None:
        """`identity` starts the cluster, so it is called only when the cluster is first needed."""
        self._identity = identity
        self.fetched_bytes = 0

    def exists(self, name: str) -> bool:
        listed = call_master(self._identity(), messages.ListDatasets(), messages.DatasetListing)
        return any(dataset.name == name for dataset in listed.datasets)

    def look_up(self, name: str) -> tuple[Contents, bool, list[str]]:
        found = in_session(self._identity(), partial(look_up, name=name))
        return found.contents, found.is_on_workers, found.notes

    def copy(self, name: str, resources: Resources) -> tuple[Path, Contents]:
        path = resources.scratch / f"{DATASET_PREFIX}{name}"
        with os_errors_as(JobError, f"cannot copy dataset {name} to {resources.scratch}"):
            contents, parts = self._download(name, resources.scratch / "records")
            path.unlink(missing_ok=True)
            assemble(formats.open_format(contents.format).file(parts), path)
        return path, contents

    def save(self, name: str, output: StagedOutput, part: int | None = None) -> None:
        """Write a dataset, or one of its parts. A folder gets a file for each hashed part."""
        contents, _, _ = self.look_up(name)
        formats.check_output_name(output.name, formats.open_format(contents.format))
        contents, parts = self._download(name, output.staging / "records", part)
        files = [[one] for one in parts] if contents.is_partitioned else [parts]
        output.write(formats.open_format(contents.format), files)

    def _download(
        self, name: str, path: Path, part: int | None = None
    ) -> tuple[Contents, list[Part]]:
        async def fetch_and_count(session: Session) -> tuple[Contents, list[str]]:
            fetched = await fetch(session, name, path, part)
            self.fetched_bytes += session.network_bytes()
            return fetched

        contents, notes = in_session(self._identity(), fetch_and_count)
        warn(notes)
        sizes, numbers = contents.unpadded_sizes, numbers_of(name, contents, part)
        cuts = list(accumulate(sizes[numbers.start : numbers.stop], initial=0))
        os.truncate(path, cuts[-1])
        *others, last = (Part(path, end - start, start) for start, end in pairwise(cuts))
        return contents, [*(replace(part, is_last=False) for part in others), last]


def numbers_of(name: str, contents: Contents, part: object) -> range:
    """The files that the user has asked for. With no part, that is all of them."""
    count = len(contents.files)
    if part is None:
        return range(count)
    number = whole_number(f"a part of dataset {name}", part, 0, count - 1)
    return range(number, number + 1)


async def look_up(session: Session, name: str) -> messages.Found:
    """The version that it finds stays for as long as the session has its link to the master."""
    await await_writers(session, [DATASET_PREFIX + name])
    return await session.call(messages.Lookup(name), messages.Found)


async def fetch(
    session: Session, name: str, path: Path, part: int | None = None
) -> tuple[Contents, list[str]]:
    """Write a dataset's files end to end. Returns what they are, and notes for the user."""
    found = await look_up(session, name)
    for _ in range(_MOST_VERSIONS_TRIED):
        numbers = numbers_of(name, found.contents, part)
        wanted = msgspec.structs.replace(found, files=found.files[numbers.start : numbers.stop])
        try:
            with first_error():
                notes = await transfer.fetch_dataset(session, name, wanted, path)
        except JobError as error:
            # The pin ends with the link to the master, so a put or an rm may have taken the files.
            folder = found.contents.folder
            found = await look_up(session, name)
            if found.contents.folder == folder:
                raise type(error)("; ".join([str(error), *found.notes])) from error.__cause__
            path.unlink(missing_ok=True)
        else:
            if any(len(file.holders) < found.contents.wanted_copies for file in found.files):
                notes.append(f"dataset {name} is short of copies; see `cdcctl status`")
            return found.contents, found.notes + notes
    raise JobError(f"dataset {name} was replaced each time that it was read; get it again later")
