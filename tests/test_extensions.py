"""A format and a transport that the product has never heard of, each one module in extensions/."""

import random
import struct
import zlib
from functools import partial
from itertools import accumulate
from pathlib import Path

import pytest

import harness

THE_TWO = ("extensions.blocks_format", "extensions.letters_transport")
cdcctl = partial(harness.cdcctl, imports=THE_TWO)
cdcctl_json = partial(harness.cdcctl_json, imports=THE_TWO)
NUMBERS = random.Random(0).choices(range(1 << 20), k=600_000)


def write_blocks(path, numbers):
    packed = [
        zlib.compress(struct.pack(f">{len(some)}I", *some))
        for at in range(0, len(numbers), 700)
        if (some := numbers[at : at + 700])
    ]
    blocks = [struct.pack(">I", len(block)) + block for block in packed]
    offsets = list(accumulate(map(len, blocks), initial=4))[:-1]
    footer = struct.pack(f">{len(blocks) + 1}I", *offsets, len(blocks))
    Path(path).write_bytes(b"BLKS" + b"".join(blocks) + footer + b"SKLB")


def read_blocks(data):
    """By the footer's index alone."""
    assert (data[:4], data[-4:]) == (b"BLKS", b"SKLB")
    (count,) = struct.unpack(">I", data[-8:-4])
    offsets = struct.unpack(f">{count}I", data[-8 - 4 * count : -8])
    plain = b"".join(zlib.decompressobj().decompress(memoryview(data)[at + 4 :]) for at in offsets)
    return list(struct.unpack(f">{len(plain) // 4}I", plain))


@pytest.fixture
def extended(by_hand):
    return by_hand(4, THE_TWO)


@pytest.fixture
def flags(extended):
    return ["--peers", extended.peers, "--scheme", "lmya", "--r", 2]


@pytest.mark.parametrize("shared", [True, False])
def test_files_sort_through_both(extended, flags, shared):
    folder = extended.shared if shared else Path()
    inputs, output = [folder / f"{name}.blocks" for name in "abc"], folder / "out"
    for path, numbers in zip(inputs, (NUMBERS[:1000], [], NUMBERS[1000:]), strict=True):
        write_blocks(path, numbers)
    report = cdcctl_json("sort", *inputs, "-o", output, "--transport", "letters", *flags)
    assert read_blocks(output.read_bytes()) == sorted(NUMBERS)
    assert (report["transport"], report["records"]) == ("letters", len(NUMBERS))
    assert report["rounds"] > 1 and (report["seconds"]["place"] == 0) == shared


def test_the_format_makes_each_part_a_stream_and_a_dataset(extended, flags):
    write_blocks("in.blocks", NUMBERS)
    peers = ["--peers", extended.peers]
    cdcctl("put", "in.blocks", "numbers", *flags)
    cdcctl("sort", "cdc:numbers", "-o", "cdc:down", "--reverse", *peers)
    assert read_blocks(cdcctl("get", "down", *peers).stdout) == sorted(NUMBERS, reverse=True)
    cdcctl("sort", "cdc:down", "-o", "out/", *peers)
    parts = [read_blocks(path.read_bytes()) for path in sorted(Path("out").glob("part-*"))]
    assert len(parts) == 4 and [number for part in parts for number in part] == sorted(NUMBERS)
    counted = cdcctl_json("validate", "out", "--format", "blocks")
    assert (counted["records"], counted["sorted"]) == (len(NUMBERS), True)


def test_the_transport_sends_and_is_planned_as_it_says(flags):
    # Each file's keys are one worker's, so nearly all of a payload is padding for some receiver.
    write_blocks("in.blocks", sorted(NUMBERS))
    sort = ["sort", "in.blocks", "-o", "out", *flags, "--transport"]
    letters, fanout = (cdcctl_json(*sort, name)["wire_bytes"] for name in ("letters", "fanout"))
    assert letters > 1.3 * fanout

    link = ["--size", "1MB", "--network", "shared", "--rate", "1mbit"]
    plans = cdcctl_json("plan", "--workers", 5, "--scheme", "lmya", *link)["predictions"]
    runnable = {plan["r"]: plan["runnable"] for plan in plans if plan["transport"] == "letters"}
    assert runnable == {2: False, 3: True, 4: True, 5: True}, "r = 1 has one receiver; 2, 10 groups"
