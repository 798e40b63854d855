"""The checks of a job's result, given results that are wrong."""

import numpy as np
import pytest
from msgspec.structs import replace

import cdcnet
from cdcnet.engine.executor.verify import verify
from cdcnet.engine.operations.sort import Sort
from cdcnet.model.records import FormatSpec, WrittenPart
from cdcnet.proto.messages import Outcome

GOOD = Outcome(bytes(16), (2, 7, 4), (2, 7, 4), True, b"a", b"a", WrittenPart(0, 0, []))


def check(second):
    job = Sort(FormatSpec("lines"))
    verify(job, [GOOD, second], ["one", "two"], np.ones((1, 2), bool), [])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"reduced": (1, 7, 4)}, "record count"),
        ({"reduced": (2, 8, 4)}, "checksum"),
        ({"ordered": False}, "out of order"),
        ({"first_key": b""}, "out of order"),
        ({"digests": b"\1" + bytes(15)}, "one and two disagree on file 0"),
    ],
)
def test_a_wrong_result_is_caught(fault, message):
    check(GOOD)
    with pytest.raises(cdcnet.JobError, match=message):
        check(replace(GOOD, **fault))
