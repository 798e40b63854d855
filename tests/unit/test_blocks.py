"""Replicas in compressed blocks: any range reads back, and nothing expands beyond its bound."""

import random
import struct
from pathlib import Path

import pytest
import xxhash

from cdcnet.base import blocks, zstd
from cdcnet.base.blocks import BLOCK_BYTES, Block
from cdcnet.base.errors import ReplicaError
from cdcnet.base.replica_files import ReplicaEncoder, ReplicaFile
from cdcnet.base.threads import Threads

TEXT = b"".join(b"%d and some words\n" % (n * 7919 % 100_003) for n in range(40_000))
NOISE = random.Random(0).randbytes(3 * BLOCK_BYTES)


def store(data, step, may_compress=True):
    """Returns the path that it wrote."""
    with Threads(2) as threads:
        encoder = ReplicaEncoder(7, may_compress, threads)
        chunks = list(encoder.encode(data[at : at + step] for at in range(0, len(data), step)))
    (is_compressed,) = {chunk.is_compressed for chunk in chunks}
    path = Path("file" + ".zst" * is_compressed)
    with path.open("wb") as file:
        for chunk in chunks:
            assert (chunk.number, chunk.offset) == (7, file.tell())
            file.write(chunk.data)
    assert (encoder.size, encoder.hash) == (len(data), xxhash.xxh3_64_intdigest(data))
    return path


@pytest.mark.parametrize("step", [1000, BLOCK_BYTES, BLOCK_BYTES + 1, 10**7])
@pytest.mark.parametrize(
    ("data", "is_compressed"),
    [
        (b"", False),
        (b"ab", False),
        (TEXT[:5000], True),
        (TEXT[: 2 * BLOCK_BYTES], True),
        (TEXT + NOISE, True),
        (NOISE + TEXT[:99], False),
    ],
    ids=["empty", "tiny", "short", "whole blocks", "text first", "noise"],
)
def test_any_range_reads_back(data, is_compressed, step):
    path, pick = store(data, step), random.Random(step)
    with ReplicaFile("file") as file:
        assert (file.size, file.is_compressed) == (len(data), is_compressed)
        for _ in range(20):
            start, length = pick.randrange(len(data) + 2), pick.choice([0, 1, 999, 300_000])
            assert file.read(start, length) == data[start : start + length]
            if is_compressed:
                sent = blocks.split(
                    memoryview(blocks.joined(file.read_blocks(start, length))), length
                )
                assert b"".join(block.expand() for block in sent) == data[start : start + length]
    if is_compressed:
        assert zstd.library.decompress(path.read_bytes()) == data, "any zstd reads the whole file"


def test_nothing_is_compressed_unless_it_may_be():
    assert store(TEXT, 50_000, may_compress=False).read_bytes() == TEXT


def test_no_flipped_bit_gives_other_bytes():
    path, pick = store(TEXT[:200_000], 10**6), random.Random(1)
    intact, refused = path.read_bytes(), 0
    for position in [*range(len(intact) - 33, len(intact)), *pick.sample(range(len(intact)), 60)]:
        damaged = bytearray(intact)
        damaged[position] ^= 1 << pick.randrange(8)
        path.write_bytes(damaged)
        try:
            with ReplicaFile("file") as file:
                assert file.read(0, 10**6) == TEXT[:200_000]
        except ReplicaError:
            refused += 1
    assert refused > 85


def test_a_block_cannot_expand_beyond_what_it_announces():
    bomb = zstd.library.compress(bytes(100 * BLOCK_BYTES))
    with pytest.raises(zstd.BlockError):
        Block(bomb, BLOCK_BYTES).expand()
    with pytest.raises(zstd.BlockError, match="damaged"):
        blocks.split(memoryview(blocks.joined([Block(bomb, 100 * BLOCK_BYTES)])), 10**9)
    with pytest.raises(zstd.BlockError, match="more than was asked for"):
        blocks.split(memoryview(blocks.joined(blocks.compress(bytes(1001)))), 1000)
    with pytest.raises(zstd.BlockError, match="no table"):
        blocks.split(memoryview(bytes(20) + struct.pack("<IBI", 2**32 - 1, 0, 0x8F92EAB1)), 1000)
