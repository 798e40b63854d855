import mmap
import os
import random
import resource
import signal
from contextlib import closing

import numpy as np
import pytest

from cdcnet.base.spool import Spool

PAGE = mmap.PAGESIZE


@pytest.fixture
def spool(tmp_path):
    with closing(Spool(tmp_path, 10 * PAGE)) as spool:
        yield spool


def store(spool, data):
    return spool.store(len(data), lambda target: np.copyto(target, np.frombuffer(data, np.uint8)))


def test_blocks_read_back_the_same_from_memory_and_from_disk(spool):
    contents = [random.Random(size).randbytes(size) for size in (9 * PAGE, 0, 3 * PAGE, 5, 70_001)]
    blocks = [store(spool, data) for data in contents]
    assert spool.spilled_bytes == 3 * PAGE + 70_001
    for block, data in zip(blocks, contents, strict=True):
        assert block.size == len(data)
        assert bytes(block.read(0, len(data))) == data
        assert bytes(block.read(len(data) // 2, 10**6)) == data[len(data) // 2 :]


def test_released_pages_make_room_and_the_rest_stays(spool):
    data = random.Random(0).randbytes(10 * PAGE)
    block = store(spool, data)
    for _ in range(2):
        block.release(4 * PAGE + 1)
    assert spool.free_bytes == 4 * PAGE
    assert bytes(block.read(4 * PAGE + 1, len(data))) == data[4 * PAGE + 1 :]
    store(spool, bytes(4 * PAGE))
    assert spool.spilled_bytes == 0
    store(spool, b"x")
    assert spool.spilled_bytes == 1


def test_the_spill_file_has_no_name_and_goes_on_close(spool, tmp_path):
    before = os.listdir("/proc/self/fd")
    store(spool, bytes(11 * PAGE))
    assert not os.listdir(tmp_path) and len(os.listdir("/proc/self/fd")) == len(before) + 1
    spool.close()
    assert len(os.listdir("/proc/self/fd")) == len(before)


def test_a_spill_that_fails_names_the_folder(spool, tmp_path):
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (PAGE, limits[1]))
    try:
        with pytest.raises(OSError, match="File too large") as caught:
            store(spool, bytes(11 * PAGE))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.filename == str(tmp_path)


def test_an_array_is_kept_as_it_is_while_there_is_room_and_spilled_when_not(spool):
    arrays = [np.full(6 * PAGE, number, np.uint8) for number in (1, 2)]
    kept, spilled = map(spool.keep, arrays)
    assert np.shares_memory(kept.read(0, 5), arrays[0]) and spool.spilled_bytes == 6 * PAGE
    assert spilled.read(PAGE, 3).tolist() == [2, 2, 2]
    for _ in range(2):
        kept.release(kept.size)
    assert spool.free_bytes == 10 * PAGE


def test_releasing_a_block_leaves_its_neighbours_whole(tmp_path):
    pick, spool = random.Random(0), Spool(tmp_path, 1 << 30)
    contents = [pick.randbytes(pick.choice([1, PAGE, 70_001, 900_000])) for _ in range(60)]
    blocks = [store(spool, data) for data in contents]
    for block in blocks[::2]:
        block.release(block.size)
    assert [bytes(block.read(0, block.size)) for block in blocks[1::2]] == contents[1::2]
