"""How a design is named."""

import msgspec

NOBODY = -1  # pads the table of a design's groups where one has fewer members than the largest


class DesignSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The parameters from which every node derives the same design."""

    scheme: str
    workers: int
    r: int
    shares: tuple[int, ...] | None = None


class DesignTables(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A design in full, for where its parameters might not give the same one again."""

    routes: bytes  # both tables are little-endian 32-bit numbers, row by row, under zlib
    members: bytes
    group_size: int
    weights: tuple[int, ...]
    shares: tuple[int, ...]
