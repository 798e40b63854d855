"""A put that is run again sends only what the workers lack, and trusts none of what they have."""

import os
import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cdcnet

from harness import exhaustive, get
from stopping import held_at, is_tidy

_pick = random.Random(1)
BYTES = _pick.randbytes(6_000_000)
TEXT = b"".join(b"%d is line %d\n" % (_pick.getrandbits(60), n) for n in range(300_000))


def kept_files(daemons):
    nodes = range(len(daemons.ports))
    return sorted(p for n in nodes for p in daemons.data(n).glob("trash/*.interrupted.*/file-*"))


def interrupt(daemons, source, **arguments):
    """It stops when all is sent. The tests then take away what they want to be lacking."""
    with ThreadPoolExecutor() as pool, held_at(daemons, "replicated") as until_held:
        putting = pool.submit(daemons.cluster.put, source, "resumed", **arguments)
        until_held()
        daemons.cluster.cancel(daemons.cluster.jobs()[-1].job)
        with pytest.raises(cdcnet.JobError, match="cancelled"):
            putting.result()
    assert is_tidy(daemons) and kept_files(daemons)


def put_again(daemons, source, data, **arguments):
    report = daemons.cluster.put(source, "resumed", **arguments)
    assert get(daemons.cluster, "resumed") == data and not kept_files(daemons)
    repair = daemons.cluster.repair("resumed")
    assert (repair.restored, repair.missing) == (0, 0)
    return report.network_bytes.total


@pytest.mark.parametrize(
    ("source", "transport"),
    [
        ("in.kv16", "fanout"),
        ("in.txt", "hub"),
        ("cdc:stored", "fanout"),
        exhaustive("in.kv16", "hub"),
        exhaustive("in.txt", "fanout"),
        exhaustive("cdc:stored", "hub"),
    ],
)
def test_only_the_rest_is_sent(stoppable, source, transport):
    data = BYTES if source == "in.kv16" else TEXT
    design = {"scheme": "lmya", "r": 3, "transport": transport}
    Path("in.kv16").write_bytes(BYTES)
    Path("in.txt").write_bytes(TEXT)
    if source == "cdc:stored":
        stoppable.cluster.put("in.txt", "stored", scheme="lmya", r=3)
    whole = stoppable.cluster.put(source, "resumed", **design).network_bytes.total
    trash = stoppable.cluster.trash()
    interrupt(stoppable, source, **design)
    assert [one.version for one in stoppable.cluster.trash()] == [one.version for one in trash]
    for path in kept_files(stoppable):
        os.truncate(path, int(path.stat().st_size * 0.8))
    assert 0.15 * whole < put_again(stoppable, source, data, **design) < 0.25 * whole


def test_only_the_files_that_a_spread_put_lacks_are_sent(stoppable):
    Path("in.kv16").write_bytes(data := BYTES * 2)
    whole = stoppable.cluster.put("in.kv16", "resumed", r=2).network_bytes.total
    interrupt(stoppable, "in.kv16", r=2)
    for path in kept_files(stoppable):
        if path.name.endswith(("0", "5")):
            path.unlink()
    assert 0.15 * whole < put_again(stoppable, "in.kv16", data, r=2) < 0.3 * whole


@pytest.mark.parametrize("seed", [0, exhaustive(1), exhaustive(2), 3])
def test_whatever_has_happened_to_the_kept_files_the_dataset_is_exact(stoppable, seed):
    pick, design = random.Random(seed), {"r": 2, "transport": ["fanout", "hub"][seed % 2]}
    source, data = [("in.kv16", BYTES), ("in.txt", TEXT)][seed // 2]
    Path(source).write_bytes(data)
    interrupt(stoppable, source, **design)
    for path in kept_files(stoppable):
        kept = path.read_bytes()
        start, cut = kept[: pick.randrange(len(kept))], pick.randrange(len(kept))
        path.write_bytes(pick.choice([kept, start, start + b"?", kept + b"?", bytes(cut), b""]))
        if pick.random() < 0.2:
            path.rename(path.with_suffix("" if path.suffix else ".zst"))
    put_again(stoppable, source, data, **design)


@pytest.mark.parametrize("offset", [0, 3_000_000])
def test_an_input_that_has_changed_is_stored_as_it_is_now(stoppable, offset):
    Path("in.kv16").write_bytes(BYTES)
    interrupt(stoppable, "in.kv16", r=2)
    Path("in.kv16").write_bytes(changed := BYTES[:offset] + bytes(20) + BYTES[offset + 20 :])
    put_again(stoppable, "in.kv16", changed, r=2)
