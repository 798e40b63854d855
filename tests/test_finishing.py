"""--unique and --parts."""

import csv
import io
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cdcnet
from cdcnet.base.spool import Spool
from cdcnet.engine import output_ranges
from cdcnet.engine.operations.unique import Unique
from cdcnet.model.job import Partitioner
from cdcnet.model.records import FormatSpec

import oracle
from harness import cdcctl, get, sort_bytes

RANDOM = np.random.default_rng(3)
# One key has most of the records, so it fills several partitions.
KEYS = np.where(RANDOM.random(40_000) < 0.7, 500, RANDOM.integers(0, 1000, 40_000)).tolist()
FIRSTS = sorted({key: row for row, key in reversed(list(enumerate(KEYS)))}.items())


def parts_in(folder):
    return sorted(Path(folder).glob("part-*"))


@pytest.mark.parametrize("prefix", ["", "p" * 5000], ids=["short", "beyond the splitters"])
def test_unique_lines_are_those_of_gnu_sort(six, prefix):
    keys = KEYS[:600] if prefix else KEYS
    Path("in.txt").write_text("".join(f"{prefix}{key or ''}\n" for key in keys))
    output, report = sort_bytes(six, "in.txt", unique=True, r=3)
    assert output == oracle.gnu_sort("in.txt", "-u")
    assert (report.records, report.duplicates) == (len(keys), len(keys) - len(set(keys)))


@pytest.mark.parametrize("reverse", [False, True])
def test_a_table_keeps_the_first_row_of_each_key(six, reverse):
    expected = FIRSTS[::-1] if reverse else FIRSTS
    spelled = (f"{key}{'.0' * (row % 2)},{row}\n" for row, key in enumerate(KEYS))
    Path("in.csv").write_text("key,row\n" + "".join(spelled))
    output, report = sort_bytes(six, "in.csv", by="key:number", unique=True, reverse=reverse, r=2)
    _, *rows = csv.reader(io.StringIO(output.decode()))
    assert [(float(key), int(row)) for key, row in rows] == expected
    assert min(report.partition_bytes) > max(report.partition_bytes) / 4

    table = pa.table({"key": KEYS, "row": range(len(KEYS))})
    result = six.sort(table, by="key", unique=True, reverse=reverse, r=3)
    assert list(zip(*result.to_pydict().values(), strict=True)) == expected


def test_unique_arrays_and_datasets(four):
    assert np.array_equal(four.cluster.sort(np.array(KEYS), unique=True), np.unique(KEYS))
    Path("in.txt").write_text("same\n" * 9000)
    four.cluster.sort("in.txt", "cdc:one", unique=True)
    assert get(four.cluster, "one") == b"same\n"


def test_unique_refuses_to_drop_rows_that_differ_outside_the_key(six):
    with pytest.raises(cdcnet.InputError, match="'tags' is nested"):
        six.sort(pa.table({"id": [1, 1], "tags": [[1], [2]]}), unique=True)


@pytest.mark.parametrize(("count", "unique"), [(1, False), (4, False), (25, False), (7, True)])
def test_parts_are_equal_whatever_k_is(six, count, unique):
    Path("in.csv").write_text("key,text\n" + "".join(f'{key:03},"a\nb"\n' for key in KEYS))
    six.sort("in.csv", "out", parts=count, unique=unique, r=3)
    parts = [list(csv.reader(part.open())) for part in parts_in("out")]
    assert len(parts) == count and np.ptp(list(map(len, parts))) <= 1
    assert all(part[0] == ["key", "text"] for part in parts)
    keys = [int(key) for part in parts for key, _ in part[1:]]
    assert keys == sorted(set(KEYS) if unique else KEYS)


@pytest.mark.parametrize("rows", [3, 10_000])
def test_each_part_is_a_file_of_its_format(four, rows):
    """From workers that cannot write into the folder, and with more parts than records."""
    np.save("in.npy", values := np.array(KEYS[:rows]))
    four.cluster.sort("in.npy", "arrays/", parts=5, r=2)
    assert np.array_equal(np.concatenate(list(map(np.load, parts_in("arrays")))), np.sort(values))

    pq.write_table(pa.table({"key": values}), "in.parquet")
    four.cluster.shuffle("in.parquet", "tables/", parts=5, r=2)
    tables = list(map(pq.read_table, parts_in("tables")))
    assert list(map(len, tables)) in ([1, 1, 0, 1, 0], [2000] * 5)
    assert sorted(pa.concat_tables(tables)["key"].to_pylist()) == sorted(values)


def test_the_command_says_what_it_dropped_and_wants_a_folder_for_parts():
    Path("in.txt").write_text("b\na\nb\n")
    done = cdcctl("sort", "in.txt", "--unique")
    assert done.out == "a\nb\n" and "dropped 1 duplicate" in done.err
    for output in ([], ["-o", "out.txt"]):
        assert "-o DIR/" in cdcctl("sort", "in.txt", "--parts", 2, *output, code=2).err


@given(
    st.lists(st.integers(0, 6), max_size=40),
    st.lists(st.integers(0, 40), max_size=6),
    st.integers(1, 9),
    st.integers(1, 5),
)
def test_any_cut_of_the_sorted_records_gives_the_same_parts(keys, cuts, count, chunk):
    unique, spool = Unique(FormatSpec("fixed:2:0:1")), Spool(Path(), 1 << 20)
    records = np.array([sorted(keys), range(len(keys))], np.uint8).T
    thinned = [
        unique.select(
            [own[at : at + chunk].flatten() for at in range(0, len(own), chunk)], len(own), spool
        )
        for own in np.split(records, sorted(cuts))
    ]
    parts = [b""] * count
    assigned = output_ranges.assign(
        [sorted_range for sorted_range, _ in thinned], Partitioner("count", count)
    )
    for (_, chunks), output_range in zip(thinned, assigned, strict=True):
        for part, some in output_ranges.by_part(unique.layout, chunks, output_range):
            parts[part] += b"".join(map(bytes, some))
    assert b"".join(parts) == records[np.unique(records[:, 0], return_index=True)[1]].tobytes()
    assert np.ptp(list(map(len, parts))) <= 2
