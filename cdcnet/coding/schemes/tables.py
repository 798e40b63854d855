"""A design as bytes, for a manifest or a message."""

import zlib

import numpy as np

from cdcnet.base.arrays import Ints
from cdcnet.coding.schemes.model import Design
from cdcnet.model.design import DesignTables


def pack(design: Design) -> DesignTables:
    def packed(table: Ints) -> bytes:
        return zlib.compress(table.astype("<i4").tobytes(), 1)

    return DesignTables(
        routes=packed(design.routes),
        members=packed(design.members),
        group_size=design.members.shape[1],
        weights=tuple(design.weights.tolist()),
        shares=tuple(design.shares.tolist()),
    )


def unpack(tables: DesignTables) -> Design:
    def unpacked(data: bytes, columns: int) -> Ints:
        return np.frombuffer(zlib.decompress(data), "<i4").astype(np.int64).reshape(-1, columns)

    return Design(
        unpacked(tables.routes, len(tables.shares)),
        unpacked(tables.members, tables.group_size),
        np.array(tables.weights, np.int64),
        np.array(tables.shares, np.int64),
    )
