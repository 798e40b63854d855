"""Ranges of objects into files, several at a time."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from cdcnet.base import files
from cdcnet.base.errors import JobError
from cdcnet.base.limits import MIB
from cdcnet.base.units import show_size
from cdcnet.s3.store import ObjectStore
from cdcnet.specs.objects import ListedObject

_RANGE_BYTES = 8 * MIB


class Download(NamedTuple):
    listed: ListedObject
    span: range
    path: Path  # This file exists.
    offset: int = 0  # The span goes here in it.


def require_room(folder: Path, size: int, remedy: str) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise JobError(
            f"not enough disk space on {os.uname().nodename}: the copy of the objects needs "
            f"{show_size(size)} in {folder.parent}, and {show_size(free)} is free; free some, or "
            + remedy
        )


def download(store: ObjectStore, wanted: Iterable[Download]) -> None:
    def fetch(one: Download) -> None:
        def take(data: bytes, offset: int) -> None:
            files.write_at(descriptor, data, one.offset + offset - one.span.start, one.path.parent)

        descriptor = os.open(one.path, os.O_WRONLY)
        try:
            store.read(one.listed, one.span, take)
        finally:
            os.close(descriptor)

    ranges = (
        one._replace(span=one.span[at : at + _RANGE_BYTES], offset=one.offset + at)
        for one in wanted
        for at in range(0, len(one.span), _RANGE_BYTES)
    )
    store.each(fetch, ranges)
