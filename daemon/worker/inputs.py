"""A job's input as a worker has it: shared files, or the replicas in its data folder."""

import numpy as np

from cdcnet.base.arrays import Ints
from cdcnet.base.errors import ReplicaError, explain
from cdcnet.daemon.node import Node
from cdcnet.daemon.shares import Shares
from cdcnet.daemon.store.replicas import file_name
from cdcnet.formats.extents import ExtentReader, open_for_reading
from cdcnet.specs.records import Extent


def _open_replica(path: str) -> int:
    try:
        return open_for_reading(path)
    except OSError as error:
        raise ReplicaError(explain(error)) from None


def open_input(node: Node, shares: Shares, source: list[Extent] | str, cuts: Ints) -> ExtentReader:
    if not isinstance(source, str):
        return ExtentReader(source, shares.open_file)
    folder, sizes = node.store.replicas.folder(source), enumerate(np.diff(cuts).tolist())
    replicas = [Extent(f"{folder}/{file_name(number)}", size) for number, size in sizes]
    return ExtentReader(replicas, _open_replica)
