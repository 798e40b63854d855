"""Coders alone: every worker of a design in one process, with made-up IVs and no network."""

import random
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cdcnet
from cdcnet.base.errors import KernelError, ProtocolError, ReplicaError
from cdcnet.base.threads import ONE_THREAD, Threads
from cdcnet.coding import schemes
from cdcnet.coding.schemes.holders import with_files
from cdcnet.engine.coder import Coder
from cdcnet.engine.mapped import Mapped
from cdcnet.engine.shuffle_plan import ShufflePlan
from cdcnet.proto.bundles import Arrivals

SMALL = [spec for workers in range(1, 8) for spec in schemes.every_spec(workers, workers)]
THREADS = [ONE_THREAD, Threads(3)]
# For FLCD on three workers. Worker 2 lacks file 0, worker 1 file 1, and worker 0 file 2.
THREE = cdcnet.design("flcd", 3, 2)
IVS = [[b"a", b"b", b"CDEF"], [b"g", b"123456789" * 2, b"h"], [b"IJK", b"", b"l"]]


class Worker:
    def __init__(self, design, me, ivs, coded=True, threads=ONE_THREAD, trimmed=False):
        """`ivs[n][k]` is the IV of file n for worker k."""
        self.plan = ShufflePlan(design, me, coded, trimmed)
        self.coder = Coder(self.plan, threads)
        held = [iv for file in self.plan.held_files for iv in ivs[file]]
        data = np.frombuffer(b"".join(held), np.uint8)
        # Each IV comes from two batches.
        sizes = np.array([[len(iv) // 3, len(iv) - len(iv) // 3] for iv in held]).reshape(-1, 2)
        self.mapped = Mapped([data], 0 * sizes, sizes.cumsum().reshape(-1, 2) - sizes, sizes)
        self.batch = self.coder.encode(self.mapped)
        self.known = self.coder.keep_known(self.mapped)

    def bundle_for(self, receiver, trimmed=False):
        segments = np.flatnonzero(self.plan.outgoing.receivers == receiver)
        if trimmed:
            return bytes(self.batch.trimmed(segments, np.array([0, len(segments)]))[0])
        return bytes(self.batch.whole(self.plan.outgoing.message[segments]))

    def decode(self, bundles):
        arrivals = Arrivals(self.plan.incoming)
        for bundle in bundles:
            arrivals.add(memoryview(bundle))
        assert arrivals.missing == 0
        with self.coder.decode(self.known, arrivals) as (lengths, data, _):
            return [bytes(iv) for iv in np.split(data, lengths.cumsum()[:-1])]


@pytest.fixture
def workers():
    return [Worker(THREE, me, IVS) for me in range(3)]


@given(st.sampled_from(SMALL), st.booleans(), st.booleans(), st.integers(0, 2**32))
def test_every_worker_ends_with_its_iv_of_every_file(spec, coded, trimmed, seed):
    design, seeded = schemes.build(spec), random.Random(seed)
    ivs = [
        [seeded.randbytes(seeded.choice([0, 1, 5, 70])) for _ in range(design.workers)]
        for _ in range(design.files)
    ]
    workers = [
        Worker(design, me, ivs, coded, THREADS[me % 2], trimmed) for me in range(design.workers)
    ]
    for me, worker in enumerate(workers):
        bundles = [workers[peer].bundle_for(me, trimmed) for peer in worker.plan.peers]
        seeded.shuffle(bundles)
        assert worker.decode(bundles) == [row[me] for row in ivs]


def test_a_message_has_the_layout_of_the_manual(workers):
    message = workers[0].bundle_for(1)
    words = struct.unpack_from("<8I", message)
    assert words[:2] == (0, len(message) - 8)
    assert words[2:5] == (9, 0xE3069283, 18), "half of worker 1's IV, its CRC-32C, the IV's length"
    assert (words[5], words[7]) == (2, 4)
    assert message[32:] == bytes([ord("1") ^ ord("C"), ord("2") ^ ord("D")]) + b"3456789"


def test_a_trimmed_message_has_only_its_receivers_note_and_segment(workers):
    whole, trimmed = workers[0].bundle_for(2), workers[0].bundle_for(2, trimmed=True)
    assert trimmed == struct.pack("<II", 0, 14) + whole[20:34] and len(whole) == 41


def test_a_flipped_bit_in_a_payload_is_caught(workers):
    damaged = bytearray(workers[0].bundle_for(1))
    damaged[-1] ^= 1
    with pytest.raises(ReplicaError, match="group 0 decodes to the wrong hash"):
        workers[1].decode([damaged, workers[2].bundle_for(1)])


@pytest.mark.parametrize(
    ("other_iv", "receiver", "message"),
    [(b"x" * 18, 2, "wrong hash"), (b"123", 1, "disagree on the lengths")],
)
def test_holders_that_mapped_a_file_differently_are_caught(workers, other_iv, receiver, message):
    workers[0] = Worker(THREE, 0, [IVS[0], [b"g", other_iv, b"h"], IVS[2]])
    bundles = [workers[peer].bundle_for(receiver) for peer in workers[receiver].plan.peers]
    with pytest.raises(ReplicaError, match=message):
        workers[receiver].decode(bundles)


def test_messages_that_the_design_does_not_allow_are_refused(workers):
    first, second = workers[0].bundle_for(1), workers[2].bundle_for(1)
    for bundles, error, message in (
        ([workers[1].bundle_for(0)], ProtocolError, "the design does not have"),
        ([first, first], ProtocolError, "twice"),
        ([first[:-1]], KernelError, "ends inside a message"),
        (
            [struct.pack("<II", 0, 26) + first[8:34], second],
            ProtocolError,
            "shorter than its segment",
        ),
    ):
        with pytest.raises(error, match=message):
            workers[1].decode(bundles)


@pytest.mark.parametrize("seed", range(5))
def test_rounds_take_even_shares_of_each_template_and_most_small_files_whole(seed):
    random, base = np.random.default_rng(seed), cdcnet.design("flcd", 6, 3)
    templates = random.integers(base.files, size=200)
    sizes = random.integers(3000, size=200) * random.choice([0, 1, 1, 1], size=200)
    cuts, marks, stops = np.append(0, sizes.cumsum()), [2, 6, 13], {}
    for worker in range(6):
        plan = ShufflePlan(with_files(base, templates), worker, coded=True)
        held = plan.held_files
        taken = np.array(list(plan.round_ends(cuts, marks))) - cuts[held]
        for template in set(templates[held]):
            total = sizes[templates == template].sum()
            shares = taken[:, templates[held] == template].sum(axis=1)
            assert shares.tolist() == [total * mark // 13 for mark in marks]
        assert (np.diff(taken, axis=0) >= 0).all() and (taken[-1] == sizes[held]).all()
        assert ((taken > 0) & (taken < sizes[held])).sum() <= 2 * len(set(templates[held]))
        for file, its in zip(held, taken.T.tolist(), strict=True):
            assert stops.setdefault(file, its) == its
