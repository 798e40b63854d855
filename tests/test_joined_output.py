"""The parts of one file, written end to end so that the client has nothing to copy."""

import gzip
import io
import json
import os
import random
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from cdcnet import JobError
from cdcnet.base import files, machine
from cdcnet.io.sinks.paths import FileSink
from cdcnet.io.storage import OWN_FILES

import oracle
from harness import skip_unless_ci

KEYS = [random.Random(row).randrange(5000) for row in range(4000)]
ROWS = [f'{key},"{"x" * (row % 40)}\n{row}"\n' for row, key in enumerate(KEYS)]
OBJECTS = [json.dumps({"k": key, "row": row}) + "\n" for row, key in enumerate(KEYS)]
LINES = [f"{key:04} {row}\n" for row, key in enumerate(KEYS)]
BY_KEY = np.argsort(KEYS, kind="stable")
SHUFFLED = np.argsort(np.random.PCG64(7).random_raw(len(KEYS)), kind="stable")


def text(header, records, order=None):
    order = range(len(records)) if order is None else order
    return (header + "".join(records[row] for row in order)).encode()


def npy(order=slice(None)):
    np.save(saved := io.BytesIO(), np.array(KEYS)[order])
    return saved.getvalue()


def kv16(order=slice(None)):
    return np.frombuffer(oracle.kv16(KEYS), oracle.KV16)[order].tobytes()


FILES = {  # Each makes the file with its records in an order.
    "csv": (lambda *order: text("k,note\n", ROWS, *order), {"by": "k:number"}),
    "jsonl": (lambda *order: text("", OBJECTS, *order), {"by": "k"}),
    "txt": (lambda *order: text("", LINES, *order), {"by": "1:number"}),
    "npy": (npy, {}),
    "kv16": (kv16, {}),
}


def staged_in(folder):
    return FileSink("out", "out", staging=str(folder))


@pytest.fixture
def copied(monkeypatch):
    """It lists the lengths that this client copies from parts into an output."""
    lengths, copy = [], files.copy_in_kernel

    def count(*arguments):
        lengths.append(arguments[-1])
        return copy(*arguments)

    monkeypatch.setattr(files, "copy_in_kernel", count)
    return lengths


@pytest.mark.parametrize("writer", ["the workers", "the client"])
@pytest.mark.parametrize("kind", FILES)
def test_no_part_is_copied(four, copied, kind, writer):
    folder = four.shared if writer == "the workers" else Path()
    if folder == four.shared and not machine.is_on_local_file_system(folder):
        skip_unless_ci("the temporary folder is not on a local file system")
    (make, keys), output = FILES[kind], folder / f"joined.{kind}"
    Path(f"in.{kind}").write_bytes(make())
    report = four.cluster.sort(f"in.{kind}", output, r=2, **keys)
    assert output.read_bytes() == make(BY_KEY) and min(report.partition_bytes) > 0
    if writer == "the workers":
        four.cluster.shuffle(f"in.{kind}", output, r=2, seed=7)
        assert output.read_bytes() == make(SHUFFLED)
    output.unlink()
    assert not copied


@pytest.mark.parametrize("rows", [0, 1, 2])
def test_workers_with_no_records_leave_no_gap(four, rows):
    Path("in.csv").write_bytes(text("k,note\n", ROWS[:rows]))
    expected = text("k,note\n", ROWS, np.argsort(KEYS[:rows]))
    for output in (four.shared / "few.csv", Path("few.csv")):
        four.cluster.sort("in.csv", output, by="k:number")
        assert output.read_bytes() == expected
        output.unlink()


def test_parts_that_are_changed_on_their_way_out_stay_apart(four, copied):
    output = four.shared / "apart.txt"
    Path("in.txt").write_text("".join(f"{key}\n" for key in KEYS))
    four.cluster.sort("in.txt", output, unique=True)
    assert output.read_bytes() == oracle.gnu_sort("in.txt", "-u") and len(copied) == 3

    four.cluster.sort("in.txt", packed := output.with_suffix(".txt.gz"))
    assert gzip.decompress(packed.read_bytes()) == oracle.gnu_sort("in.txt")

    Path("wide.txt").write_text(Path("in.txt").read_text(), "utf-16")
    four.cluster.sort("wide.txt", output)
    assert output.read_text("utf-16") == oracle.gnu_sort("in.txt").decode()
    output.unlink()
    packed.unlink()


def test_workers_join_only_if_all_of_them_can(three, copied):
    three.kill(2)
    three.arguments = []  # It starts again with no --share.
    three.start_all()
    Path("in.kv16").write_bytes(kv16())
    three.cluster.sort("in.kv16", output := three.shared / "out.kv16", r=2)
    assert output.read_bytes() == kv16(BY_KEY) and len(copied) == 2


@pytest.mark.parametrize(
    ("file_system", "is_own", "can_join"),
    [
        ("ext4", True, True),
        ("tmpfs", True, True),
        ("ext4", False, False),
        ("nfs4", True, False),
        ("fuse.s3fs", True, False),
        (None, True, False),
    ],
)
def test_workers_join_only_on_their_own_machine_and_as_the_clients_user(
    monkeypatch, tmp_path, file_system, is_own, can_join
):
    monkeypatch.setattr(machine, "_file_system_type", lambda path: file_system)
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + (not is_own))
    assert bool(staged_in(tmp_path).joiner(OWN_FILES)) == can_join
    assert not staged_in(tmp_path / "elsewhere").joiner(OWN_FILES)


@pytest.mark.parametrize("part", [b"abc", b"abcde"])
def test_a_part_that_does_not_fill_its_span_fails_the_job(tmp_path, part):
    sink = staged_in(tmp_path)
    with closing(sink.open_joined(OWN_FILES, "0123456789ab-1", range(3, 7))) as writer:
        writer.write(part, 0)
        with pytest.raises(JobError, match="another size"):
            writer.finish()
