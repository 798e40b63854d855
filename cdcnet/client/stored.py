"""Stored datasets as input and as output."""

import os
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

from cdcnet import formats
from cdcnet.base.errors import InputError
from cdcnet.client import transfer
from cdcnet.client.blocking import run_blocking
from cdcnet.client.outputs import Destination, open_destination
from cdcnet.client.session import call_master, open_session
from cdcnet.formats.base import Format, Options
from cdcnet.formats.fixed import Fixed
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

    async def fetch() -> list[str]:
        async with open_session(identity) as session:
            notes = await transfer.fetch_dataset(session, name, contents, records)
        return notes

    notes = run_blocking(fetch)
    os.truncate(records, contents.size - contents.padding)
    destination.commit(formats.open_format(contents.format), [records])
    return notes


def copy_to(identity: Identity, name: str, folder: Path) -> tuple[Path, FormatSpec]:
    contents, path = lookup(identity, name), folder / f"{PREFIX}{name}"
    with open_destination(str(path)) as destination:
        save(identity, name, contents, destination)
    return path, contents.format


def format_in_place(contents: Contents, options: Options, settings: Settings) -> Format | None:
    """How a job reads the dataset where it lies. None if it has to be cut and placed anew."""
    design = contents.design
    same_design = (
        settings.scheme in (None, "auto", design.scheme)
        and settings.r in (None, design.r)
        and settings.shares in (None, design.shares)
    )
    parses_anew = (options.encoding, options.delimiter, options.header_row) != (None, None, None)
    name = options.format or contents.format.name
    if name == formats.UNDECLARED:
        raise InputError(f"the dataset was stored with no format; give --format {formats.NAMES}")
    kind = formats.format_class(name)
    options.refuse_all_but(name, kind.options)
    if not same_design or parses_anew:
        return None
    if name == contents.format.name:
        return kind(kind(contents.format).ordered(options))
    if kind is not Fixed or contents.format.header or contents.padding:
        return None
    other = kind(FormatSpec(name, reverse=options.reverse))
    cuts = accumulate(file.size for file in contents.files)
    return None if any(cut % other.record_bytes for cut in cuts) else other


def options_for_copy(options: Options, spec: FormatSpec) -> Options:
    """Read a downloaded dataset as when it was stored, unless the user says otherwise."""
    if options.format not in (None, spec.name):
        return options
    headless = spec.settings.get("names") == "[]"
    return replace(
        options,
        format=spec.name,
        encoding=options.encoding or spec.settings.get("encoding"),
        delimiter=options.delimiter or spec.settings.get("delimiter"),
        header_row=0 if headless and options.header_row is None else options.header_row,
    )
