"""Which part a key is in. No release may change any of these values."""

import datetime as dt
import io
import math
import random
import struct
import uuid
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import xxhash

import cdcnet

PARTS = 9973  # It is a prime, so every bit of the hash counts.
NOON = 1_704_110_400  # of 2024-01-01 in UTC
ID = uuid.UUID("123e4567-e89b-12d3-a456-426614174000")


def hashed_bytes(value):
    """The manual's rule, for a number or for text that spells none."""
    if isinstance(value, bytes):
        return value
    number = Fraction(value)
    is_long = number.denominator == 1 and len(str(abs(number)).rstrip("0")) > 17
    if is_long and float(number) != number:
        return str(number).encode()
    return struct.pack("<d", float(number) + 0.0)


def part_by_the_rule(*values):
    digest = 0
    for value in values:
        if value is not None:
            digest = xxhash.xxh64_intdigest(hashed_bytes(value), seed=digest)
    return digest % PARTS


def parts_of(*columns, **flags):
    """The part of each row."""
    names = [f"key{number}" for number in range(len(columns))]
    table = pa.table([*columns, np.arange(len(columns[0]))], [*names, "row"])
    parts = cdcnet.partition(table, **{"by": names, "parts": PARTS} | flags)
    found = {row: n for n, part in enumerate(parts) if len(part) for row in part["row"].to_pylist()}
    return [found[row] for row in range(len(table))]


def test_known_values_pin_the_hash():
    texts = ["0", "1", "-5", "0.1", "9007199254740993", "1234567890123456789", "2024-01-01", "tea"]
    assert parts_of(texts) == [2804, 8471, 4963, 5200, 8309, 3300, 1258, 9589]
    assert parts_of(["tea", None], [7, None]) == [5398, 0]


@pytest.mark.parametrize(
    ("value", "types", "texts"),
    [
        (
            5,
            "int8 uint8 int16 uint32 int64 uint64 float16 float32",
            ["5", " +5.00 ", "50e-1", "005"],
        ),
        (-5, "int8 int16 int32 int64 float32 float64", ["-5", "-5.", "-.5E1"]),
        (0, "int8 float64", ["0", "-0.0", "0e9", "False"]),
        (1, "int8 bool", ["1", "TRUE"]),
        (2**63, "uint64 float32 float64", [str(2**63), repr(2.0**63), f"{2**63}.000"]),
        (-(2**63) + 1, "int64", [str(-(2**63) + 1)]),
        (2**64 - 1, "uint64", [str(2**64 - 1)]),
        (2**100, "float64", [str(2**100), repr(2.0**100)]),
        (Fraction(1, 10), "", ["0.1", "0.10000000000000001", "1e-1"]),
    ],
)
def test_a_number_has_one_part_whatever_its_type(value, types, texts):
    exact = Decimal(value.numerator) / value.denominator if value % 1 else Decimal(value)
    columns = [pa.array(np.array([value]).astype(name)) for name in types.split()]
    columns += [pa.array([exact], kind) for kind in (pa.decimal128(38, 2), pa.decimal256(70, 30))]
    if abs(value) < 10:
        columns += [pa.array([exact], pa.decimal32(4, 1)), pa.array([exact], pa.decimal64(18, 9))]
        columns += [pa.array([float(value)]).dictionary_encode()]
    found = [part for column in columns for part in parts_of(column)]
    found += parts_of(texts) + parts_of([str(exact)], by="key0:number")
    assert set(found) == {part_by_the_rule(value)}


def test_a_moment_has_one_part_whatever_its_unit_or_zone():
    columns = [
        pa.array([NOON * 1000**power], pa.timestamp(unit, zone))
        for power, unit in enumerate(("s", "ms", "us", "ns"))
        for zone in (None, "Asia/Tokyo")
    ]
    texts = ["2024-01-01 12:00", "2024-01-01T12:00:00.000Z", "2024-01-01 21:00:00+09"]
    found = [part for column in [*columns, texts] for part in parts_of(column)]
    found += parts_of(["Mon, 1 Jan 2024 12:00 pm UTC"], by="key0:date")
    assert set(found) == {part_by_the_rule(NOON)}

    day = dt.date(1969, 12, 30)
    days = [pa.array([day], pa.date32()), pa.array([day], pa.date64()), ["1969-12-30"]]
    assert {parts_of(column)[0] for column in days} == {part_by_the_rule(-2 * 86_400)}
    fine = [pa.array([-500], pa.timestamp("ms")), ["1969-12-31T23:59:59.5"]]
    assert {parts_of(column)[0] for column in fine} == {part_by_the_rule(Fraction(-1, 2))}
    times = [pa.array([90_250], kind) for kind in (pa.time32("ms"), pa.duration("ms"))]
    assert {parts_of(one)[0] for one in [*times, ["00:01:30.25"]]} == {part_by_the_rule(90.25)}


def test_text_has_one_part_whatever_its_type():
    kinds = [pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.binary(4)]
    columns = [pa.array(["thé"], kind) for kind in kinds]
    columns += [pa.DictionaryArray.from_arrays([1], ["z", "thé"], ordered=True)]
    assert {parts_of(column)[0] for column in columns} == {part_by_the_rule("thé".encode())}
    ids = [pa.array([ID.bytes], pa.uuid()), [str(ID)], [str(ID).upper()]]
    assert {parts_of(column)[0] for column in ids} == {part_by_the_rule(ID.bytes)}
    words = [" tea", "1,5", "$5", "1e", "-", "2024-13-01", "2024-1-1", "1e123456789", "1" * 401]
    words += ["x" * length for length in range(1, 100)]
    assert parts_of(words) == [part_by_the_rule(word.encode()) for word in words]


def test_missing_keys_are_in_part_0():
    columns = [[None], pa.array([None], pa.int8()), [math.nan], ["", None, " ", "NaN"]]
    assert {part for column in columns for part in parts_of(column)} == {0}
    assert parts_of(["n/a", "-"], by="key0:number", null="-") == [0, 0]


def test_random_numbers_follow_the_rule():
    rng = random.Random(1)
    wholes = [rng.getrandbits(rng.randrange(1, 120)) * rng.choice((1, -1000)) for _ in range(3000)]
    wholes = [whole for whole in wholes if abs(whole) < 10**38]
    floats = [math.ldexp(rng.uniform(-1, 1), rng.randrange(-1070, 1020)) for _ in range(3000)]
    scaled = [Decimal(f"{whole}e-7") for whole in wholes]
    for values, kind in [
        (list(map(Decimal, wholes)), pa.decimal128(38)),
        (scaled, pa.decimal128(38, 7)),
        (floats, pa.float64()),
        ([whole >> 70 for whole in wholes] + [2**62 + n for n in range(2000)], pa.int64()),
    ]:
        expected, texts = list(map(part_by_the_rule, values)), list(map(str, values))
        assert parts_of(pa.array(values, kind)) == parts_of(texts) == expected
    longest = ["0." + "3" * 900, "9" * 300, "-1" + "0" * 900 + "1e-700"]
    expected = [part_by_the_rule(Decimal(text)) for text in longest]
    assert parts_of(longest, by="key0:number") == expected
    pairs = [part_by_the_rule(*pair) for pair in zip(floats[:50], wholes[:50], strict=True)]
    assert parts_of(floats[:50], list(map(str, wholes[:50]))) == pairs


@pytest.mark.parametrize(
    ("name", "text", "by"),
    [
        ("a.csv", 'n,w\n"-5",thé\n', ["n", "w"]),
        ("a.csv", "n;w\n-5,0;thé\n-1,5;x\n", ["n:number", "2"]),
        ("a.jsonl", '{"n": {"m": -5.0}, "w": "th\\u00e9"}\n', ["n.m", "w"]),
        ("a.txt", "-5  thé\n", [1, 2]),
    ],
)
def test_text_files_follow_the_rule(name, text, by):
    Path(name).write_text(text)
    cdcnet.partition(name, "out/", by=by, parts=7)
    digest = xxhash.xxh64_intdigest("thé".encode(), xxhash.xxh64_intdigest(hashed_bytes(-5)))
    assert "-5" in sorted(Path("out").glob("part-*"))[digest % 7].read_text()


def test_arrays_follow_the_rule():
    fields = [("n", ">i2"), ("w", "U9"), ("day", "M8[D]"), ("b", "S5")]
    array = np.array([(-5, "thé", "1970-01-02", b"ab"), (7, "", "NaT", b"")], fields)
    parts = cdcnet.partition(array, by=["n", "w", "day", "b"], parts=PARTS)
    assert parts[part_by_the_rule(-5, "thé".encode(), 86_400, b"ab")].tolist() == array[:1].tolist()
    assert len(parts[part_by_the_rule(7)]) == 1 and sum(map(len, parts)) == 2


def test_a_value_that_is_in_doubt_is_refused_though_a_sort_takes_it():
    Path("a.csv").write_text("day,n\n01/02/2024,1\n01/03/2024,2\n")
    cdcnet.sort("a.csv", io.BytesIO(), by="day:date")
    with pytest.raises(cdcnet.InputError, match=r"line 2.*--date-order"):
        cdcnet.partition("a.csv", "out/", by="day:date", parts=2)
    assert not Path("out").exists()
