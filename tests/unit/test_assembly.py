"""Joining parts into one file, whatever the kernel offers for that."""

import errno
import os
import random

import pytest

from cdcnet import JobError
from cdcnet.formats.parts import Part
from cdcnet.io.sinks.assembly import assemble

DATA = random.Random(0).randbytes(9_000_000)


def refuse(*_):
    raise OSError(errno.EXDEV, "Invalid cross-device link")


def copy_half(source, target, length, source_offset, target_offset):
    return os.pwrite(target, os.pread(source, length // 2, source_offset), target_offset)


@pytest.fixture(params=["whole", "half", "refused", "missing"])
def scratch(request, monkeypatch, tmp_path):
    if request.param == "missing":
        monkeypatch.delattr(os, "copy_file_range", raising=False)
    elif stand_in := {"half": copy_half, "refused": refuse}.get(request.param):
        monkeypatch.setattr(os, "copy_file_range", stand_in, raising=False)
    (tmp_path / "parts").write_bytes(DATA)
    return tmp_path / "parts"


def test_ranges_are_joined_in_their_order(scratch):
    parts = [Part(scratch, 8_500_000, 11, is_last=False), Part(scratch, 0, 5, is_last=False)]
    assemble(iter([b"head", *parts, b"between", Part(scratch, 7, 3)]), scratch.with_name("whole"))
    expected = b"head" + DATA[11:8_500_011] + b"between" + DATA[3:10]
    assert scratch.with_name("whole").read_bytes() == expected and not scratch.exists()


def test_a_part_that_ends_early_is_an_error(scratch):
    with pytest.raises(JobError, match="has become shorter"):
        assemble(iter([Part(scratch, len(DATA), 1)]), scratch.with_name("whole"))
