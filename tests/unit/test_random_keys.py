"""The kernel that walks the stream of a shuffle's keys, against numpy's own generator."""

import numpy as np
import pytest

from cdcnet.base.errors import KernelError
from cdcnet.engine.operations._random_keys import next_in_range


def stream_of(seed):
    state = np.random.PCG64(seed).state["state"]
    return state["state"], state["inc"]


@pytest.mark.parametrize("seed", [0, 1, 2**60 - 1])
@pytest.mark.parametrize(("least", "greatest"), [(0, 2**64 - 1), (0, 2**60), (2**63, 2**64 - 1)])
def test_it_finds_the_keys_of_a_range(seed, least, greatest):
    firsts, counts = [0, 5, 10**12 + 3, 77], [40, 0, 25, 1]
    positions = np.array(firsts)
    found = next_in_range(*stream_of(seed), positions, np.array(counts), least, greatest)
    expected, ends = [], []
    for first, count in zip(firsts, counts, strict=True):
        keys = np.random.PCG64(seed).advance(first).random_raw(5000).tolist()
        inside = [at for at, key in enumerate(keys) if least <= key <= greatest][:count]
        expected += [keys[at] for at in inside]
        ends.append(first + (inside[-1] + 1 if inside else 0))
    assert (found.tolist(), positions.tolist()) == (expected, ends)


@pytest.mark.parametrize(("counts", "least"), [([-1], 0), ([1, 1], 0), ([1], 10)])
def test_it_refuses_what_does_not_exist(counts, least):
    with pytest.raises(KernelError):
        next_in_range(*stream_of(0), np.array([0]), np.array(counts), least, 9)
