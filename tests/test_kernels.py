"""The native kernels against plain Python. long/sanitize.sh runs these with AddressSanitizer."""

import csv
import io
import random
import struct
import zlib
from bisect import bisect_right
from functools import reduce
from itertools import accumulate, pairwise, zip_longest
from operator import xor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdcnet import _xor
from cdcnet.base._spans import Spans
from cdcnet.base.errors import KernelError
from cdcnet.engine import _sort
from cdcnet.engine._partition import Assigner
from cdcnet.formats import _keyed, keyed
from cdcnet.formats._records import Layout, Tally
from cdcnet.formats.csv._scan import Scanner
from cdcnet.formats.parquet import _rows
from cdcnet.proto._walk import walk_messages


def exact(data):
    """A buffer with no slack after it, so that the sanitizer sees any overrun."""
    return np.frombuffer(data, np.uint8).copy()


@st.composite
def tables(draw):
    """A layout, its records as (sort key, key bytes, record), and the direction."""
    descending, kind = (
        draw(st.booleans()),
        draw(st.sampled_from(["kv16", "fixed", "lines", "keyed"])),
    )
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    count = draw(st.sampled_from([0, 1, 2, 30, 41, 300, 6000]))
    alphabet = np.frombuffer(
        draw(st.sampled_from([b"\0", b"\0\1\xff", b"ab", bytes(range(11, 256))])), np.uint8
    )
    prefix = b"p" * draw(st.sampled_from([0, 0, 6, 7, 8, 27, 50, 90]))

    # Drawn at once, as a call to numpy for each record would take most of the test's time.
    letters = io.BytesIO(random.choice(alphabet, 20 * count).tobytes())
    some, noise = letters.read, io.BytesIO(random.bytes(50 * count)).read

    if kind in ("kv16", "fixed"):
        offset, length = (
            (0, 2) if kind == "kv16" else draw(st.tuples(st.integers(0, 3), st.integers(1, 17)))
        )
        size = offset + length + draw(st.sampled_from([0, 3, 18, 40]))
        layout = Layout(
            "fixed", size, offset, length, little_endian=kind == "kv16", descending=descending
        )
        keys = [some(length) for _ in range(count)]
        rows = [
            (
                key[::-1] if kind == "kv16" else key,
                key,
                noise(offset) + key + noise(size - offset - length),
            )
            for key in keys
        ]
        return layout, rows, descending
    keys = [prefix + some(length) for length in random.integers(0, 12, count).tolist()]
    if kind == "lines":
        return (
            Layout(kind, descending=descending),
            [(key, key, key + b"\n") for key in keys],
            descending,
        )
    rows = [(key, key, struct.pack("<II", len(key), 4) + key + noise(4)) for key in keys]
    return Layout(kind, descending=descending), rows, descending


def joined(rows):
    return b"".join(row[2] for row in rows)


def in_order(rows, descending):
    return sorted(rows, key=lambda row: row[0], reverse=descending)


@given(tables())
def test_sort_is_stable(table):
    layout, rows, descending = table
    pieces = [exact(joined(rows[:7])), exact(b""), exact(joined(rows[7:]))]
    target = np.empty(len(joined(rows)), np.uint8)
    _sort.sort(layout, Spans(pieces), target)
    assert target.tobytes() == joined(in_order(rows, descending))
    data = joined(rows)
    assert (
        b"".join(data[at : at + size] for at, size in _sort.order(layout, exact(data)))
        == target.tobytes()
    )


@given(tables(), st.integers(1, 5), st.integers(1, 300))
def test_runs_are_cut_so_that_ties_go_to_the_earlier(table, count, head_bytes):
    layout, rows, descending = table
    step = len(rows) // count + 1
    runs = [
        exact(joined(in_order(rows[at : at + step], descending)))
        for at in range(0, len(rows), step)
    ]
    merged, head_bytes = b"", head_bytes * (1 + len(rows) // 500)
    while runs:
        heads = [exact(run[: max(head_bytes, layout.ends(run)[0])].tobytes()) for run in runs]
        taken = _sort.cut_runs(layout, Spans(heads))
        target = np.empty(taken.sum(), np.uint8)
        _sort.sort(
            layout, Spans([run[:used] for run, used in zip(runs, taken, strict=True)]), target
        )
        merged += target.tobytes()
        runs = [run[used:] for run, used in zip(runs, taken, strict=True) if used < len(run)]
    assert merged == joined(in_order(rows, descending))


def in_pieces(rows, count, random):
    cuts = [0, *sorted(random.randint(0, len(rows)) for _ in range(count - 1)), len(rows)]
    return [range(start, end) for start, end in pairwise(cuts)]


@given(tables(), st.integers(1, 6), st.integers(1, 4), st.randoms())
def test_partition_breaks_ties_by_position_and_keeps_order(table, workers, count, random):
    layout, rows, descending = table
    pieces = in_pieces(rows, count, random)
    # The pieces lie apart in the input.
    offsets = list(accumulate((len(row[2]) for row in rows), initial=0))
    starts = [offsets[piece.start] + 1000 * number for number, piece in enumerate(pieces, 1)]
    positions = [
        start + offsets[index] - offsets[piece.start]
        for start, piece in zip(starts, pieces, strict=True)
        for index in piece
    ]
    ranked = sorted(range(len(rows)), key=lambda index: rows[index][0], reverse=descending)
    marks = sorted(random.randrange(len(rows)) for _ in range(workers - 1)) if rows else []
    keep = np.array([random.choices([0, 1], k=len(marks) + 1) for _ in pieces], np.uint8)
    owner = {index: bisect_right(marks, rank) for rank, index in enumerate(ranked)}
    expected = {
        (number, worker): joined(rows[index] for index in piece if owner[index] == worker)
        for worker in range(len(marks) + 1)
        for number, piece in enumerate(pieces)
    }
    kept = {cell: records for cell, records in expected.items() if keep[cell]}

    partitioner = Assigner(
        layout, [(rows[ranked[mark]][1], positions[ranked[mark]]) for mark in marks]
    )
    lengths = np.array([offsets[piece.stop] - offsets[piece.start] for piece in pieces])
    assignment = partitioner.assign(exact(joined(rows)), lengths, np.array(starts), lengths)
    target = np.empty(sum(map(len, kept.values())), np.uint8)
    found = assignment.scatter(target, keep)
    assert dict(np.ndenumerate(assignment.sizes)) == {
        cell: len(records) for cell, records in expected.items()
    }
    assert target.tobytes() == b"".join(kept.values())
    assert all(target[found[cell] :].tobytes().startswith(kept[cell]) for cell in kept)


@given(tables(), st.integers(1, 9), st.integers(1, 4), st.randoms())
def test_dealing_keeps_equal_keys_together_and_in_order(table, workers, pieces, random):
    layout, rows, descending = table
    marks = in_order([random.choice(rows) for _ in range(workers - 1)] if rows else [], descending)
    parts = [rows[piece.start : piece.stop] for piece in in_pieces(rows, pieces, random)]

    def owner(row):
        return sum(row[0] <= mark[0] if descending else row[0] >= mark[0] for mark in marks)

    owned = [[(owner(row), row) for row in part] for part in parts]
    expected = [
        joined(row for its_owner, row in part if its_owner == worker)
        for worker in range(len(marks) + 1)
        for part in owned
    ]
    data = exact(joined(rows))
    target, lengths = np.empty_like(data), np.array([len(joined(part)) for part in parts])
    partitioner = Assigner(layout, [(mark[1], 0) for mark in marks])
    assignment = partitioner.assign(data, lengths)
    assignment.scatter(target)
    sizes, records = assignment.sizes.T.ravel(), assignment.records.T.ravel()
    owners = [[its_owner for its_owner, _ in part] for part in owned]
    assert records.tolist() == [one.count(k) for k in range(len(marks) + 1) for one in owners]
    assert (target.tobytes(), sizes.tolist()) == (b"".join(expected), list(map(len, expected)))


def packed_cell(value, width):
    """As the top of _rows.pyx describes it."""
    if value is None:
        return b"\0"
    value = value.rstrip(b"\0") if width >= 0 else value
    header = len(value) + 1
    return bytes([header] if header < 128 else [header & 127 | 128, header >> 7]) + value


@pytest.mark.parametrize("seed", range(30))
def test_rows_unpack_to_their_columns_with_or_without_keys(seed):
    pick = random.Random(seed)
    widths = pick.choices([-1, -1, 0, 1, 4, 8, 16, 17, 200], k=pick.randint(1, 6))

    def cell(width):
        length = pick.choice([0, 3, 16, 17, 300]) if width < 0 else pick.randint(0, width)
        return None if pick.random() < 0.2 else pick.randbytes(length).ljust(width, b"\0")

    rows = [list(map(cell, widths)) for _ in range(pick.choice([0, 1, 128, 300]))]
    packed = [b"".join(map(packed_cell, row, widths)) for row in rows]
    with_keys = keyed.pack((pick.randbytes(pick.randint(0, 9)), row) for row in packed)
    columns, starts = _rows.unpack(exact(b"".join(packed)), widths)
    assert np.diff(starts).tolist() == list(map(len, packed))
    for found in (columns, _rows.unpack_keyed(exact(with_keys), widths)):
        for number, (values, width, offsets, is_valid) in enumerate(found):
            cells = [row[number] or bytes(max(width, 0)) for row in rows]
            assert is_valid.tolist() == [row[number] is not None for row in rows]
            assert values.tobytes() == b"".join(cells)
            assert width >= 0 or np.diff(offsets).tolist() == list(map(len, cells))
        assert _rows.pack(found, len(rows))[0].tobytes() == b"".join(packed)


@pytest.mark.parametrize("row", [b"", b"\2a", b"\2a\1\1", b"\4abc\1", b"\1\3a", b"\1\x85"])
def test_a_row_with_other_cells_than_the_columns_is_refused(row):
    with pytest.raises(KernelError, match="other cells than the columns"):
        _rows.unpack_keyed(exact(keyed.pack([(b"key", row), (b"key", b"\1\1")])), [2, -1])


def crc32c(data):
    state = 0xFFFFFFFF
    for byte in data:
        state ^= byte
        for _ in range(8):
            state = state >> 1 ^ 0x82F63B78 * (state & 1)
    return state ^ 0xFFFFFFFF


@given(tables(), st.booleans(), st.booleans())
def test_tally_counts_sums_and_sees_disorder(table, presorted, as_valsort):
    layout, rows, descending = table
    rows, crc = (rows, zlib.crc32) if as_valsort else (rows[:41], crc32c)
    rows = in_order(rows, descending) if presorted else rows
    tally = Tally(layout, zlib=as_valsort)
    for part in (rows[:1], [], rows[1:]):
        tally.add(exact(joined(part)))
    assert (tally.records, tally.checksum) == (len(rows), sum(crc(row[2]) for row in rows))
    assert tally.ordered == (rows == in_order(rows, descending))
    assert tally.last_key == (rows[-1][1] if rows else None)


@given(
    st.lists(st.lists(st.binary(max_size=400), max_size=3), min_size=1, max_size=7),
    st.integers(0, 5),
    st.integers(0, 5),
)
def test_encode_is_the_xor_of_padded_segments_and_decode_undoes_it(values, low, rest):
    high, parts = low + 1, low + 1 + rest
    wholes = [b"".join(value) for value in values]
    plain = [v[len(v) * low // parts : len(v) * high // parts] for v in wholes]
    starts = list(accumulate(map(len, values), initial=0))
    rows = np.array([(starts[n], starts[n + 1], low, parts) for n in range(len(values))])
    pieces = Spans([exact(piece) for value in values for piece in value])
    segments = _xor.Segments(pieces, rows)
    payload = np.empty(max(map(len, plain)), np.uint8)
    _xor.encode(segments, np.array([0, len(values)]), Spans([payload]))
    assert payload.tobytes() == bytes(
        reduce(xor, column) for column in zip_longest(*plain, fillvalue=0)
    )

    targets = [np.zeros(len(piece), np.uint8) for piece in values[0]]
    wanted = _xor.Segments(Spans(targets), rows[:1])
    _xor.decode(segments, np.array([1, len(values)]), Spans([payload]), wanted)
    start = len(wholes[0]) * low // parts
    assert b"".join(targets)[start : start + len(plain[0])] == plain[0]
    assert wanted.hashes()[0] == segments.hashes()[0]


def test_segment_hashes_are_crc32c():
    pieces = Spans([b"1234", b"", b"56789"])
    assert _xor.Segments(pieces, np.array([[0, 3, 0, 1]])).hashes().tolist() == [0xE3069283]


@pytest.mark.parametrize(
    ("offset", "length"), [(-1, 1), (0, 11), (10, 1), (11, 0), (5, -1), (1, 2**63 - 1)]
)
def test_a_span_outside_its_buffer_is_refused(offset, length):
    with pytest.raises(KernelError, match="outside"):
        Spans([bytes(10)], np.array([offset]), np.array([length]))


def test_a_read_only_target_is_refused():
    segments = _xor.Segments(Spans([b"ab"]), np.array([[0, 1, 0, 1]]))
    with pytest.raises(KernelError, match="writable"):
        _xor.encode(segments, np.array([0, 1]), Spans([b"cd"]))


def test_spans_with_lengths_alone_lie_end_to_end():
    assert Spans([b"abcdef"], lengths=np.array([2, 0, 3])).strings() == ["ab", "", "cde"]
    with pytest.raises(KernelError):
        Spans([b"abcdef"], lengths=np.array([4, 3]))


@given(st.lists(st.tuples(*[st.binary(max_size=9)] * 3), max_size=9))
def test_keys_are_joined_to_their_payloads_and_taken_off_again(rows):
    first, second, payloads = (Spans([exact(row[at]) for row in rows]) for at in range(3))
    expected = [struct.pack("<II", len(a + b), len(c)) + a + b + c for a, b, c in rows]
    records, starts = _keyed.join([first, second], payloads)
    assert records.tobytes() == b"".join(expected)
    assert starts.tolist() == list(accumulate(map(len, expected), initial=0))
    assert _keyed.payloads(records).tobytes() == b"".join(row[2] for row in rows)


@given(st.lists(st.binary(max_size=300), max_size=9))
def test_messages_are_found_by_their_lengths(bodies):
    ids = [2**32 - 1 - number for number in range(len(bodies))]
    messages = [
        b"at" + struct.pack("<II", len(body), number) + b"!" + body
        for number, body in zip(ids, bodies, strict=True)
    ]
    starts, found = walk_messages(exact(b"".join(messages)), 11, 6, 2)
    assert found.tolist() == ids
    assert starts.tolist() == list(accumulate(map(len, messages), initial=0))


@given(
    st.lists(
        st.tuples(
            st.booleans(), st.lists(st.tuples(st.binary(max_size=3), st.binary(max_size=40)))
        ),
        max_size=5,
    )
)
def test_payloads_are_measured_without_their_keys(pieces):
    packed = [
        b"".join(struct.pack("<II", len(key), len(rest)) + key + rest for key, rest in records)
        for _, records in pieces
    ]
    assignment = Assigner(Layout("keyed"), [(b"\x80", 0)]).assign(
        exact(b"".join(packed)), np.array(list(map(len, packed)), np.int64)
    )
    expected = [0, 0]
    for is_wanted, records in pieces:
        for key, rest in records:
            expected[key >= b"\x80"] += len(rest) * is_wanted
    wanted = np.array([is_wanted for is_wanted, _ in pieces], np.uint8)
    assert assignment.payload_sizes(wanted).tolist() == expected


def rows_by_python(text):
    """The end and the cells of each whole row."""
    lines = io.StringIO(text + "unfinished", newline="")
    reader = csv.reader(iter(lines.readline, ""))
    return [(lines.tell(), cells) for cells in reader][:-1]


@pytest.mark.parametrize("seed", range(60))
def test_csv_rows_end_where_pythons_do_however_the_quotes_lie(seed):
    pick = random.Random(seed)
    cells = ["", "a", "word " * 9, '"a,b"', '"two\nlines"', '"""hi"" "', '""', '"\r\n,"']
    cells += ['5"', '"a"b"', ' "'][: seed % 4]  # These quotes open nothing.
    line_ends = pick.choice([["\n"], ["\r\n"], ["\n", "\r", "\r\n"]])
    text = "".join(
        ",".join(["x", *pick.choices(cells, k=2)][:: pick.choice([1, -1])]) + pick.choice(line_ends)
        for _ in range(60)
    )
    scanner = Scanner(b",", b'"', b"", b"", False, False, False)
    for size in pick.sample(range(len(text)), 30):
        data, expected = exact(text[:size].encode()), rows_by_python(text[:size])
        found = scanner.scan(data, True, 0, np.array([0, 2]))
        assert found.ends.tolist() == [end for end, _ in expected]
        assert scanner.whole_bytes(data, True) == max(found.ends, default=0)
        for column, *ranges in zip([0, 2], found.cell_starts, found.cell_lengths, strict=True):
            assert Spans([found.text], *ranges).strings() == [row[column] for _, row in expected]
