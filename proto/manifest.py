"""A stored dataset's description, and its form on disk."""

import re
from typing import Annotated

import msgspec
import xxhash

from cdcnet.errors import InputError, JobError
from cdcnet.extents import Size
from cdcnet.formats.base import FormatSpec
from cdcnet.limits import MAX_WORKERS
from cdcnet.report import Dataset
from cdcnet.schemes.scheme import DesignSpec

STORE_VERSION = 1
_NAME = r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,127}\Z"

# Both become file names, so their patterns are what keeps a request inside the data folder.
Name = Annotated[str, msgspec.Meta(pattern=_NAME)]
Folder = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{12}-[0-9]{1,6}\Z")]
Node = Annotated[int, msgspec.Meta(ge=1, le=MAX_WORKERS)]
Hash = Annotated[int, msgspec.Meta(ge=0)]


class NewerStoreError(InputError):
    """Written by a later release. It is left as it is."""


class StoredFile(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    number: Size
    size: Size
    hash: Hash  # XXH3, 64 bits
    holders: tuple[Node, ...] = ()


class Contents(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    folder: Folder
    format: FormatSpec
    padding: Size  # the line end that was added to a last line without one
    design: DesignSpec
    nodes: tuple[Node, ...]  # the design's workers
    files: tuple[StoredFile, ...]

    def __post_init__(self) -> None:
        if not self.files or len(set(self.nodes)) != self.design.workers:
            raise ValueError("the files or the nodes do not match the design")
        nodes = set(self.nodes)
        for number, file in enumerate(self.files):
            if file.number != number or not file.holders or not nodes.issuperset(file.holders):
                raise ValueError(f"file {number} is out of place, or has a stranger for a holder")

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    def summary(self, name: str) -> Dataset:
        copies = min(len(file.holders) for file in self.files)
        design = self.design
        return Dataset(
            name, self.format.name, self.size, design.scheme, design.r, design.workers, copies
        )


class Manifest(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The highest generation of a name wins. One without contents records a removal."""

    name: Name
    generation: Size
    contents: Contents | None


class _Stored(msgspec.Struct):
    version: int
    xxh3: str = ""
    manifest: msgspec.Raw = msgspec.Raw()


def check_name(name: str) -> str:
    if not re.match(_NAME, name):
        raise InputError(
            f"{name!r} cannot name a dataset; use up to 128 letters, digits, dots, dashes and "
            "underscores, starting with a letter or a digit"
        )
    return name


def encode_manifest(manifest: Manifest) -> bytes:
    body = msgspec.json.encode(manifest)
    stored = _Stored(STORE_VERSION, xxhash.xxh3_64_hexdigest(body), msgspec.Raw(body))
    return msgspec.json.encode(stored) + b"\n"


def decode_manifest(data: bytes) -> Manifest:
    try:
        stored = msgspec.json.decode(data, type=_Stored)
        if stored.version > STORE_VERSION:
            raise NewerStoreError(
                f"it has store version {stored.version}, and this cdcnet reads up to "
                f"{STORE_VERSION}; upgrade cdcnet"
            )
        if stored.xxh3 != xxhash.xxh3_64_hexdigest(bytes(stored.manifest)):
            raise ValueError("its checksum is wrong")
        return msgspec.json.decode(stored.manifest, type=Manifest)
    except (ValueError, RecursionError) as error:
        raise JobError(f"the manifest is damaged: {error}") from None
