"""The native kernels against numpy, and the time to build each design: python bench/kernels.py"""

import time
from functools import partial, reduce

import numpy as np

from cdcnet import _xor
from cdcnet.base._spans import Spans
from cdcnet.coding import schemes
from cdcnet.engine import _sort
from cdcnet.engine._partition import Assigner
from cdcnet.engine.coder import Coder
from cdcnet.engine.shuffle_plan import ShufflePlan
from cdcnet.formats import open_generator
from cdcnet.formats._records import Layout

SEGMENTS, SEGMENT_BYTES, PIECES = 6, 64 * 1024, 2
TURNS = 7
TABLE = {16: (3, 4, 5, 7), 18: (4,), 22: (3, 4, 5), 25: (3, 4, 5)}


def best_s(work, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def compare(name, size, ours, theirs, repeats):
    # In turns, so that a change in the machine's speed hits both alike.
    turns = [(best_s(ours, repeats), best_s(theirs, repeats)) for _ in range(TURNS)]
    ours_s, theirs_s = np.min(turns, axis=0)
    rates = f"{size / ours_s / 1e9:6.1f} GB/s, numpy {size / theirs_s / 1e9:5.1f} GB/s"
    print(f"{name:20}{rates}  {theirs_s / ours_s:5.1f}x")


def coding():
    """Each segment joins two IVs. The timing includes checking the kernel's tables."""
    size, piece_bytes = SEGMENTS * SEGMENT_BYTES, SEGMENT_BYTES // PIECES
    data = np.random.default_rng(0).integers(0, 256, size, np.uint8)
    offsets = np.random.default_rng(1).permutation(SEGMENTS * PIECES) * piece_bytes
    lengths = np.full(len(offsets), piece_bytes)
    rows = np.array([(PIECES * n, PIECES * (n + 1), 0, 1) for n in range(SEGMENTS)])
    pieces = [[data[at : at + piece_bytes] for at in offsets[a:b]] for a, b, *_ in rows]
    payload, decoded = np.empty((2, SEGMENT_BYTES), np.uint8)
    all_six, first_five, whole = np.array([0, 6]), np.array([0, 5]), np.array([[0, 1, 0, 1]])

    def encode():
        _xor.encode(_xor.Segments(Spans([data], offsets, lengths), rows), all_six, Spans([payload]))

    def decode():
        known = _xor.Segments(Spans([data], offsets, lengths), rows)
        _xor.decode(known, first_five, Spans([payload]), _xor.Segments(Spans([decoded]), whole))

    def numpy_xor(segments, *rest):
        joined = [np.concatenate(segment) for segment in segments]
        return reduce(lambda total, one: np.bitwise_xor(total, one, out=total), [*joined, *rest])

    compare("encode", size, encode, partial(numpy_xor, pieces), 500)
    compare("decode", size, decode, partial(numpy_xor, pieces[:5], payload), 500)
    assert (payload == numpy_xor(pieces)).all() and (decoded == np.concatenate(pieces[5])).all()
    segments = _xor.Segments(Spans([data], offsets, lengths), rows)
    for name, work in (
        ("segment hashes", segments.hashes),
        ("memcpy", partial(np.copyto, data.copy(), data)),
    ):
        print(f"{name:20}{size / best_s(work, 3000) / 1e9:6.1f} GB/s")


def records():
    kv16 = Layout("fixed", 20, 0, 2, little_endian=True)
    data = np.concatenate(list(open_generator("kv16").generate(0, 0, 75_000_000)))
    target, some = np.empty_like(data), data[:1_000_000]
    partitioner = Assigner(kv16, [((n << 12).to_bytes(2, "little"), 0) for n in range(1, 16)])

    def split():
        partitioner.assign(some, np.array([len(some)])).scatter(target)

    def numpy_order(records, keys_of, size):
        return (
            records.view(f"V{size}")
            .take(np.argsort(keys_of(records), kind="stable"))
            .view(np.uint8)
        )

    by_owner = partial(numpy_order, some, lambda r: r[1::20] >> 4, 20)
    compare("partition kv16", len(some), split, by_owner, 50)
    assert (target[: len(some)] == by_owner()).all()
    teragen = np.concatenate(list(open_generator("terasort").generate(0, 0, len(data))))
    for name, layout, source, keys_of in (
        ("sort kv16", kv16, data, lambda r: r.view("<u2")[::10]),
        ("sort terasort", Layout("fixed", 100, 0, 10), teragen, lambda r: r.view("S10")[::10]),
    ):
        theirs = partial(numpy_order, source, keys_of, layout.size)
        compare(name, len(source), partial(_sort.sort, layout, Spans([source]), target), theirs, 1)
        assert (target == theirs()).all()


def codegen():
    def build(spec):
        schemes.build.cache_clear()
        Coder(ShufflePlan(schemes.build(spec), 0, coded=True))

    for workers, values in TABLE.items():
        for r in values:
            names = [name for name in ("flcd", "kr", "lmya") if r in schemes.valid_r(name, workers)]
            times = [
                (name, best_s(partial(build, schemes.choose(workers, name, r)), 3))
                for name in names
            ]
            print(
                f"codegen K = {workers}, r = {r}: "
                + ", ".join(f"{name} {s:.3f} s" for name, s in times)
            )


if __name__ == "__main__":
    coding()
    records()
    codegen()
