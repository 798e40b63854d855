"""Expected results, from code that shares nothing with the product."""

import os
import subprocess

import numpy as np

KV16 = np.dtype([("key", "<u2"), ("values", "<u2", 9)])


def kv16(keys):
    """Records with these keys, whose values number them so that any change of order shows."""
    records = np.zeros(len(keys), KV16)
    records["key"] = keys
    records["values"] = np.random.default_rng(len(keys)).integers(0, 1 << 16, (len(keys), 9))
    return records.tobytes()


def random_kv16(count, seed=0):
    return kv16(np.random.default_rng(seed).integers(0, 1 << 16, count))


def sorted_kv16(data):
    records = np.frombuffer(data, KV16)
    return records[np.argsort(records["key"], kind="stable")].tobytes()


def sorted_fixed(data, size, offset, length, reverse=False):
    records = [data[at : at + size] for at in range(0, len(data), size)]
    return b"".join(sorted(records, key=lambda r: r[offset : offset + length], reverse=reverse))


def permutation(seed, count):
    """The order that the manual gives for a seed."""
    return np.argsort(np.random.PCG64(seed).random_raw(count), kind="stable")


def parts_of(order, count):
    """Position p of n is in part p * count // n."""
    parts = np.arange(len(order)) * count // max(len(order), 1)
    return [order[parts == part] for part in range(count)]


def gnu_sort(*arguments):
    command = ["sort", "-s", *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | {"LC_ALL": "C"})
