"""Stored datasets as input and as output."""

import logging
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import msgspec

from cdcnet import formats
from cdcnet.base.errors import InputError, JobError, first_error, os_errors_as
from cdcnet.base.threads import Threads
from cdcnet.client import transfer
from cdcnet.client.assembly import assemble
from cdcnet.client.inputs import Input
from cdcnet.client.job_connection import JobConnection
from cdcnet.client.outputs import Destination
from cdcnet.client.session import Session, call_master, in_session
from cdcnet.formats.base import Format, ReadOptions, Resources
from cdcnet.formats.parts import Part
from cdcnet.net.connect import Identity
from cdcnet.proto import messages
from cdcnet.specs.dataset import Contents
from cdcnet.specs.fields import check_name
from cdcnet.specs.records import Extent
from cdcnet.specs.report import Repair
from cdcnet.specs.settings import Settings

PREFIX = "cdc:"
_MOST_VERSIONS_TRIED = 5


class Copies(NamedTuple):
    paths: list[str]  # one for each input
    options: ReadOptions  # These read the copies as their datasets were read.
    folders: dict[str, str]  # The version of each dataset that was copied.


def dataset_name(text: object) -> str:
    if not isinstance(text, str):
        raise InputError(f"a dataset's name is a string, not {text!r:.60}")
    return check_name(text.removeprefix(PREFIX))


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        logging.getLogger("cdcnet").warning("%s", note)


def lookup(identity: Identity, name: str) -> messages.Found:
    return call_master(identity, messages.Lookup(name), messages.Found)


def exists(identity: Identity, name: str) -> bool:
    listed = call_master(identity, messages.ListDatasets(), messages.Datasets)
    return any(dataset.name == name for dataset in listed.datasets)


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


def _download(identity: Identity, name: str, path: Path) -> tuple[Contents, list[Part]]:
    contents, notes = in_session(identity, lambda session: fetch(session, name, path))
    warn(notes)
    size = contents.size - contents.padding
    os.truncate(path, size)
    cuts = [min(cut, size) for cut in accumulate((file.size for file in contents.files), initial=0)]
    *others, last = (Part(path, end - start, start) for start, end in pairwise(cuts))
    return contents, [*(replace(part, is_last=False) for part in others), last]


def save(identity: Identity, name: str, destination: Destination, threads: Threads) -> None:
    """Write a dataset as one file."""
    stored_format = formats.open_format(lookup(identity, name).contents.format)
    formats.check_output_name(destination.name, stored_format)
    contents, parts = _download(identity, name, destination.staging / "records")
    destination.commit(formats.open_format(contents.format), [parts], threads)


def _copy_to(identity: Identity, name: str, resources: Resources) -> tuple[Path, Contents]:
    path = resources.scratch / f"{PREFIX}{name}"
    with os_errors_as(JobError, f"cannot copy dataset {name} to {resources.scratch}"):
        contents, parts = _download(identity, name, resources.scratch / "records")
        path.unlink(missing_ok=True)
        assemble(formats.open_format(contents.format).file(parts), path, resources.threads)
    return path, contents


def copy_datasets(
    cluster: Callable[[], Identity],
    names: Sequence[str],
    options: ReadOptions,
    resources: Resources,
) -> Copies:
    """Fetch those of the inputs that are datasets, so that they can be read as files."""
    paths: dict[str, str] = {}
    folders = {}
    for name in dict.fromkeys(name for name in names if name.startswith(PREFIX)):
        path, contents = _copy_to(cluster(), dataset_name(name), resources)
        paths[name], folders[dataset_name(name)] = str(path), contents.folder
        if options.format in (None, contents.format.name):
            options = formats.open_format(contents.format).options_for_copy(options)
    return Copies([paths.get(name, name) for name in names], options, folders)


def _as_input(name: str, contents: Contents, path: Path, resources: Resources) -> Input:
    """From its files end to end, with an extent for each, as a format may need them apart."""
    ends = list(accumulate((file.size for file in contents.files), initial=0))
    extents = [
        Extent(str(path), contents.size, start, footer_bytes=contents.size - end)
        for start, end in pairwise(ends)
    ]
    labels = [PREFIX + name] * len(extents)
    return Input(formats.open_format(contents.format), extents, labels, resources)


async def repair(session: Session, name: str, resources: Resources) -> Repair:
    async def repair_in_place() -> messages.Repaired:
        request = messages.RepairDataset(name)
        return await JobConnection(None, None, None).converse(session, request, messages.Repaired)

    first = await repair_in_place()
    if not first.needs_placing:
        return first.repair
    path = resources.scratch / "records"
    contents, _ = await fetch(session, name, path)
    connection = JobConnection(_as_input(name, contents, path, resources), None, None)
    files = connection.files()
    put = messages.Put(name, contents.format, files, Settings(), contents.folder, is_repair=True)
    placed = await connection.converse(session, put, messages.DatasetStored)
    last = (await repair_in_place()).repair
    return msgspec.structs.replace(last, restored=placed.replicas + last.restored)


def format_in_place(
    name: str, contents: Contents, options: ReadOptions, settings: Settings
) -> Format | None:
    """The format `name` for the dataset where it lies. None if it has to be placed anew."""
    design = contents.design
    same_design = (
        settings.scheme in (None, "auto", design.scheme)
        and settings.r in (None, design.r)
        and settings.shares in (None, design.shares)
    )
    kind = formats.format_class(name)
    options.refuse_all_but(name, kind.options)
    spec = kind.in_place(name, contents, options) if same_design else None
    return kind(spec) if spec else None
