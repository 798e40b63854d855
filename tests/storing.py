"""What the tests of stored datasets share."""

from pathlib import Path

import numpy as np

import oracle

OLD, NEW = oracle.random_kv16(3000, 1), oracle.random_kv16(2000, 2)


def put(daemons, name, data, **arguments):
    Path("in.kv16").write_bytes(data)
    return daemons.cluster.put("in.kv16", name, **arguments)


def put_array(cluster, name, array, **arguments):
    np.save("in.npy", array)
    return cluster.put("in.npy", name, **arguments)


def copies(daemons):
    return {dataset.name: dataset.copies for dataset in daemons.cluster.datasets()}


def stored_bytes(daemons):
    nodes = range(len(daemons.ports))
    return sum(path.stat().st_size for node in nodes for path in daemons.replicas(node))


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def trash(daemons):
    return [(one.name, one.reason, one.copies) for one in daemons.cluster.trash()]


def trashed_bytes(daemons):
    nodes = range(len(daemons.ports))
    return sum(p.stat().st_size for n in nodes for p in daemons.data(n).glob("trash/*/file-*"))
