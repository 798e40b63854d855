"""Stored datasets as input and as output."""

import os
from itertools import accumulate, pairwise
from pathlib import Path

from cdcnet import formats
from cdcnet.client import transfer
from cdcnet.client.outputs import Destination, open_destination
from cdcnet.client.session import call_master, in_session
from cdcnet.formats.base import Format, Options
from cdcnet.formats.parts import Part
from cdcnet.net.connect import Identity
from cdcnet.proto import messages
from cdcnet.specs.dataset import Contents
from cdcnet.specs.fields import check_name
from cdcnet.specs.records import FormatSpec
from cdcnet.specs.settings import Settings

PREFIX = "cdc:"


def dataset_name(text: str) -> str:
    return check_name(text.removeprefix(PREFIX))


def lookup(identity: Identity, name: str) -> Contents:
    return call_master(identity, messages.Lookup(name), messages.Found).contents


def save(identity: Identity, name: str, contents: Contents, destination: Destination) -> list[str]:
    """Write a dataset as one file. Returns notes on the replicas that had to be passed over."""
    records = destination.staging / "records"

    notes = in_session(
        identity, lambda session: transfer.fetch_dataset(session, name, contents, records)
    )
    size = contents.size - contents.padding
    os.truncate(records, size)
    cuts = [min(cut, size) for cut in accumulate((file.size for file in contents.files), initial=0)]
    parts = [Part(records, end - start, start) for start, end in pairwise(cuts)]
    destination.commit(formats.open_format(contents.format), parts)
    return notes


def copy_to(identity: Identity, name: str, folder: Path) -> tuple[Path, FormatSpec]:
    contents, path = lookup(identity, name), folder / f"{PREFIX}{name}"
    with open_destination(str(path)) as destination:
        save(identity, name, contents, destination)
    return path, contents.format


def format_in_place(
    name: str, contents: Contents, options: Options, settings: Settings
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


def options_for_copy(options: Options, spec: FormatSpec) -> Options:
    if options.format not in (None, spec.name):
        return options
    return formats.open_format(spec).options_for_copy(options)
