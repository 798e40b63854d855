from itertools import islice

import pytest

import cdcnet
from cdcnet.engine.programs.values import Values


def of(count, size=1):
    return Values.of_packed((bytes([n % 256]) * size for n in range(count)), lambda one: one[0])


def test_values_have_a_length_and_can_be_read_again():
    values = of(4)
    assert (len(values), min(values), max(values), list(values)) == (4, 0, 3, [0, 1, 2, 3])


def test_they_are_still_an_iterator():
    values = of(4)
    assert (next(values), list(islice(values, 1)), list(values)) == (0, [1], [2, 3])
    assert next(values, None) is None


def test_too_many_to_keep_are_read_once_and_say_so():
    values = of(40, size=1 << 20)
    with pytest.raises(TypeError, match="no len"):
        len(values)
    assert list(values) == list(range(40))
    with pytest.raises(cdcnet.JobError, match="only once"):
        list(values)


def test_a_loop_that_waits_for_them_to_run_out_does_not_hang():
    values = of(4)
    with pytest.raises(cdcnet.JobError, match=r"iter\(values\)"):
        while list(islice(values, 3)):
            pass
