"""How two manifests of one name are merged, and which workers count as cut off."""

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from cdcnet.daemon.master.datasets import versions
from cdcnet.daemon.master.membership import health
from cdcnet.model.dataset import Manifest
from cdcnet.proto.messages import Health

import parsers
from memory import MemoryNetwork

NOTHING = Manifest("x", {}, None)
STEPS = st.lists(
    st.tuples(st.sampled_from(["put", "rm", "hear"]), st.integers(0, 2), st.integers(0, 2))
)


def contents(number):
    return replace(parsers.MANIFEST.contents, folder=f"{number:012x}-1")


@given(STEPS)
def test_a_folder_is_always_named_unless_a_user_discarded_it(steps):
    """Three masters that each change the name, and now and then hear of another's manifests."""
    masters, made, discarded = [{}, {}, {}], set(), set()

    def hear(me, other):
        for theirs in list(masters[other].values()):
            for manifest in versions.merged(masters[me].get(theirs.name), theirs, f"run {me}"):
                masters[me][manifest.name] = manifest

    for number, (step, me, other) in enumerate(steps):
        if step == "hear":
            hear(me, other)
            continue
        previous = masters[me].get("x", NOTHING)
        discarded |= {previous.contents.folder} if previous.contents else set()
        new = contents(number) if step == "put" else None
        made |= {new.folder} if new else set()
        masters[me]["x"] = versions.changed(previous, new, f"run {me}")
    hear(0, 1)
    hear(0, 2)
    named = {one.contents.folder for one in masters[0].values() if one.contents}
    assert made - discarded <= named
    assert {folder for one in masters[0].values() for folder in one.discarded} == discarded


def test_of_two_migrated_versions_the_one_that_had_the_name_keeps_it():
    old, new = (Manifest("x", {f"generation-{n}": 1}, contents(n)) for n in (1, 2))
    for pair in ((old, new), (new, old)):
        rival, kept = versions.merged(*pair, "run")
        assert (kept.contents, rival.contents, rival.rival_of) == (new.contents, old.contents, "x")


@given(st.integers(3, 9), st.data())
def test_the_smaller_side_of_a_split_is_left_out(workers, data):
    nodes = range(1, workers + 1)
    few = data.draw(st.sets(st.sampled_from(nodes), max_size=(workers - 1) // 2))
    healths = {n: Health("", [m for m in nodes if (m in few) == (n in few)]) for n in nodes}
    assert set(health.sick(healths, MemoryNetwork(10).hosts)) == few
