"""An input that lies scattered over the workers' disks."""

from typing import NamedTuple

import msgspec

from cdcnet.specs.fields import Node, Size


class Home(NamedTuple):
    """One extent of a source, and the nodes that can read it from their own disks."""

    size: Size
    holders: tuple[Node, ...]


class ListedFile(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """A file under one worker's --share folders, as it was when the job was submitted."""

    path: str
    size: Size
    modified_ns: int
    inode: int
    partitions: tuple[str, ...] = ()  # These are the KEY=VALUE folders that it lies in.
