"""A stored dataset: a list of files, who was given their replicas, and which version it is."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Annotated, Literal

import msgspec

from cdcnet.model.design import DesignSpec, DesignTables
from cdcnet.model.fields import Folder, Hash, Name, Node, Size, StoreId
from cdcnet.model.options import DEFAULT_TRANSPORT
from cdcnet.model.records import FormatSpec, LongRecords

# A version vector: how often each run of a master has changed one name. No clock is in it.
Version = dict[str, Size]
ADOPTED_RUN_PREFIX = "adopted-"  # A dataset from another cluster starts anew with such a run.


def includes(version: Version, other: Version) -> bool:
    """Whether `version` is `other`, or was made by a master that knew of `other`."""
    return all(version.get(run, 0) >= changes for run, changes in other.items())


class StoredFile(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    number: Size
    size: Size
    hash: Hash  # XXH3, 64 bits
    holders: tuple[Node, ...] = ()  # Nodes in a message, and slots in a manifest.


def numbered_anew(files: Iterable[StoredFile]) -> tuple[StoredFile, ...]:
    return tuple(StoredFile(n, one.size, one.hash, one.holders) for n, one in enumerate(files))


class Slot(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """The data folder that plays one of a design's workers."""

    store: StoreId
    address: str  # where it was then, for messages


class Sending(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """How files travel to their holders. A dataset keeps that of its put, for its jobs."""

    transport: str = DEFAULT_TRANSPORT
    compress: bool = True  # It applies only to what shrinks.
    multicast_ttl: Annotated[int, msgspec.Meta(ge=1, le=255)] = 1
    multicast_rate: Size | None = None


class Contents(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    folder: Folder
    format: FormatSpec
    padding: Size  # the line end that was added to a last line without one
    long_records: LongRecords
    # What was asked for. Workers that were down may have left the rest short of it.
    wanted_design: DesignSpec
    wanted_copies: Size
    design: DesignSpec
    tables: DesignTables | None  # none from store version 1
    slots: tuple[Slot, ...] = msgspec.field(name="seats")  # Released stores have this key.
    files: tuple[StoredFile, ...]
    sending: Sending = Sending()
    is_partitioned: bool = False  # File i is part i of a job's result, so no repair cuts it anew.
    # File n has the groups of the design's file `templates[n]`. With none, that is file n.
    templates: tuple[Size, ...] = ()

    def __post_init__(self) -> None:
        if not self.files or len(self.slots) != self.design.workers:
            raise ValueError("the files or the slots do not match the design")
        if len(self.templates) not in (0, len(self.files)):
            raise ValueError("some files have no template")
        for number, file in enumerate(self.files):
            if file.number != number or not 0 <= max(file.holders, default=-1) < len(self.slots):
                raise ValueError(f"file {number} is out of order, or its holder has no slot")

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    @property
    def unpadded_sizes(self) -> list[int]:
        """The files' sizes as the user gave them."""
        size = self.size - self.padding
        cuts = accumulate((file.size for file in self.files), initial=0)
        return [min(end, size) - min(start, size) for start, end in pairwise(cuts)]

    def is_placed_like(self, other: "Contents") -> bool:
        """Whether the files of both can be coded together."""
        stores, others = ([slot.store for slot in one.slots] for one in (self, other))
        return (self.design, stores) == (other.design, others)

    @property
    def planned_copies(self) -> int:
        return min(len(file.holders) for file in self.files)


class Manifest(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What a name stands for. One without contents records a removal."""

    name: Name
    version: Version
    contents: Contents | None
    # The folders that users removed or replaced under this name: the proof that they may go.
    discarded: tuple[Folder, ...] = ()
    rival_of: Name | None = None  # it lost that name to a version that is neither older nor newer
    is_restored: bool = False  # A user took its contents out of the trash.


# Why replicas are in a trash: a user replaced them, their node heard late of a removal or of a
# replacement, or the master that had sealed them stopped before it committed them.
TrashReason = Literal["replaced", "late", "uncommitted"]


class TrashEntry(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One folder of replicas in one node's trash."""

    dataset: str  # This is empty if the folder has lost its label.
    reason: TrashReason
    seconds_left: float


class Membership(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What a data folder knows of itself."""

    store: StoreId
    # Its cluster's id. There are several where a cluster was founded again after losing disks.
    clusters: tuple[str, ...] = ()
    setup: str = ""  # a digest of the key and the hosts list under which it last took part
    admitted: tuple[str, ...] = ()  # on the master: the addresses at which it has had a worker
    # The next three are empty in a folder from before store version 3.
    key: str = ""  # a digest of the key alone
    hosts: tuple[str, ...] = ()
    known_setups: tuple[str, ...] = ()  # Its cluster has run under each of these.
