import shutil
import time

import pytest
import trio
from trio.testing import MockClock

from cdcnet.daemon.master import admission, crew, versions
from cdcnet.specs.dataset import Manifest

from harness import ROOT
from simulation import scenario

SEEDS, STEPS, BATCH = 200, 2, 50


@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_nothing_is_wrong_lost_or_stuck(first):
    runs = [scenario.run(seed, STEPS) for seed in range(first, first + BATCH)]
    assert sum(run.counts["faulted jobs"] for run in runs) > BATCH / 2


@pytest.mark.parametrize(("seed", "steps"), [(1501, 6)], ids=["a peer reads from a hung disk"])
def test_seeds_that_once_failed(seed, steps):
    assert scenario.run(seed, steps).counts["hung"]


def test_a_seed_replays_exactly():
    first, second, other = (scenario.run(seed, 6).trace for seed in (7, 7, 8))
    assert first == second != other


def admit_every_folder(patch):
    patch.setattr(admission.Admission, "_belongs", lambda *_: True)


def let_the_clock_decide(patch):
    changed = versions.changed

    def stamped(previous, contents, run, also_discarded=()):
        manifest = changed(previous, contents, run, also_discarded)
        stamp = max(time.time_ns(), previous.version.get("clock", 0) + 1)
        return Manifest(manifest.name, {"clock": stamp}, contents, manifest.discarded)

    patch.setattr(versions, "changed", stamped)


def believe_accusations(patch):
    """With no one found to be cut off, a second accusation drops a worker."""
    patch.setattr(crew.health, "cut_off", lambda *_: {})


@pytest.mark.parametrize(
    ("cause", "message"),
    [
        (admit_every_folder, "the stranger was let in"),
        (let_the_clock_decide, "is lost"),
        (believe_accusations, "a healthy worker was dropped|no intact replica"),
    ],
)
def test_it_finds_the_causes_of_known_faults(monkeypatch, cause, message):
    scenario.strangers_folder()  # it is kept, so it must not be made by faulty code
    cause(monkeypatch)
    with pytest.raises(AssertionError, match=message):
        for seed in range(SEEDS):
            scenario.run(seed, STEPS)


@pytest.mark.parametrize("node", [0, 2])
def test_a_crash_at_any_write_of_a_migration_loses_nothing(node):
    old = ROOT / "tests/stores/1"
    files = [sorted(old.glob(f"data-*/datasets/930704a7892a-1/file-0000{n}"))[0] for n in range(3)]
    crashes = []

    async def migrate(world):
        for number, machine in enumerate(world.machines):
            shutil.copytree(old / f"data-{number}", machine.disk.path)
        world.heal()
        victim = world.machines[node].process
        victim.writes_left = len(crashes)
        await trio.sleep(8)
        crashes.append(victim.is_dead)
        world.heal()
        await trio.sleep(8)
        listing = await world.datasets()
        assert [(d.name, d.copies) for d in listing.datasets] == [("by-name", 2), ("table", 2)]
        assert await world.get("table") == b"".join(path.read_bytes() for path in files)
        assert not world.refused and not listing.notes

    while all(crashes):
        scenario.simulate(len(crashes), "key", migrate, MockClock(autojump_threshold=0))
    assert len(crashes) > 10
