"""JSON and dates as other programs write them."""

import json
import lzma
import struct
from pathlib import Path

import pyarrow as pa
import pytest

import cdcnet

from harness import sort_bytes


def sorted_lines(cluster, lines, **arguments):
    Path("in.jsonl").write_text("".join(f"{line}\n" for line in lines))
    return sort_bytes(cluster, "in.jsonl", **arguments)[0].decode().splitlines()


@pytest.mark.parametrize(
    "keys",
    [
        ["\ud83e", "\ud83d"],
        ["\ufffd", "\udc00", "\ud7ff"],
        ["a\udc80b", "a\udc81a", "a\udc80"],
        ["\U0001f600", "\ud83d", "\ude00\ud83d"],
    ],
)
def test_half_a_surrogate_pair_is_a_key_of_its_own(two, keys):
    lines = [json.dumps({"k": key}) for key in keys]
    result = sorted_lines(two, 2 * lines, by="k", unique=True)
    assert [json.loads(line)["k"] for line in result] == sorted(keys)


def test_a_boolean_is_not_the_string_of_its_letters(two):
    lines = ['{"k":"true"}', '{"k":true}', '{"k":"true "}']
    assert sorted_lines(two, lines[::-1] + lines, by="k", unique=True) == lines
    assert len(sorted_lines(two, lines, by="k:text", unique=True)) == 2


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ('{\n "k": 1\n}\n{\n "k": 2\n}\n', "[1346]"),
        ('[\r\n{"k": 1},\r\n{"k": 2}\r\n]\r\n', "[124]"),
        ('{"k": 1\n, "v": 2}\n', 2),
        ('{"k": 1}\n' * 5000 + '{"k": 1,\n "v": 2}\n', 5001),
    ],
    ids=["indented", "an array", "commas first", "one among many"],
)
def test_values_that_span_lines_are_no_json_lines(two, text, line):
    Path("in.jsonl").write_text(text, newline="")
    for job in (two.shuffle, two.sort):
        with pytest.raises(cdcnet.InputError, match=rf"in\.jsonl, line {line}: .*jq -c"):
            job("in.jsonl", "out.jsonl", scheme="uncoded")
    assert two.shuffle("in.jsonl", format="lines").records == text.count("\n")


def skippable(size, kind=0):
    return struct.pack("<II", 0x184D2A50 + kind, size) + bytes(size)


@pytest.mark.parametrize(
    "start",
    [skippable(12), skippable(0), skippable(70_000, 15), skippable(4) + skippable(9)],
    ids=len,
)
def test_zstd_may_start_with_any_skippable_frames(two, start):
    lines = [b'{"k": 2}\n', b'{"k": 1}\n']
    Path("in.jsonl.zst").write_bytes(start + pa.compress(b"".join(lines), "zstd", asbytes=True))
    two.shuffle("in.jsonl.zst", "out.jsonl")
    assert sorted(Path("out.jsonl").read_bytes().splitlines(keepends=True)) == lines[::-1]


def test_a_compression_that_we_lack_is_not_shuffled_as_text(two):
    Path("in.jsonl").write_bytes(lzma.compress(b"{}\n", lzma.FORMAT_ALONE))
    with pytest.raises(cdcnet.InputError, match="compressed with lzma"):
        two.shuffle("in.jsonl")


@pytest.mark.parametrize(
    "rising",
    [
        ["2023-06-01+08:00", "2023-06-01-04:00"],
        ["2023-05-31T15:59:59Z", "2023-06-01+08:00", "2023-05-31T16:00:01Z"],
        ["2023-06-01+14:00", "2023-06-01+00:30", "2023-06-01Z", "2023-06-01T00:01"],
        ["2015-06-30T23:59:59.9Z", "2015-06-30T23:59:60Z", "2015-07-01T00:00:00Z"],
        ["2016-12-31 23:59:60.1", "2017-01-01T08:59:60.5+09:00", "2017-01-01"],
        ["20150630T235959Z", "20150630T235960Z", "[30/Jun/2015:23:59:60.5 +0000]", "20150701"],
        ["2022-03-01T17:29:59", "20220301173000", "2022-03-01T17:30:01"],
        ["20220301183000+0200", "202203011730", "20220301173000123", "20220301173000.5Z"],
    ],
    ids=lambda dates: dates[1],
)
def test_dates_take_their_place(two, rising):
    Path("in.csv").write_text("k,v\n" + "".join(f"x,{date}\n" for date in reversed(rising)))
    output, _ = sort_bytes(two, "in.csv", by="v:date")
    assert output.decode().splitlines()[1:] == [f"x,{date}" for date in rising]


@pytest.mark.parametrize("date", ["1601011200000", "2023-06-01+0800", "2015-06-30T23:59:61"])
def test_what_only_looks_like_a_date_is_refused(two, date):
    Path("in.csv").write_text(f"k,v\nx,2023-06-01\nx,{date}\n")
    with pytest.raises(cdcnet.InputError, match=r"line 3: .* is not a date"):
        two.sort("in.csv", by="v:date")
