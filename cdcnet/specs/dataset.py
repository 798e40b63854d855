"""A stored dataset: its files, and where their replicas are."""

import msgspec

from cdcnet.specs.design import DesignSpec
from cdcnet.specs.fields import Folder, Hash, Name, Node, Size
from cdcnet.specs.records import FormatSpec
from cdcnet.specs.report import Dataset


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
