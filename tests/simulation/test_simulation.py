import random
import shutil
import time

import pytest
import trio
from trio.testing import MockClock

from cdcnet import CdcError
from cdcnet.daemon.master.datasets import catalog, versions
from cdcnet.daemon.master.membership import admission
from cdcnet.daemon.master.membership.admission_rules import Claimants, Ruling
from cdcnet.daemon.master.queue import workers
from cdcnet.daemon.store import store, trash
from cdcnet.io.sinks.dataset import DatasetSink
from cdcnet.model.dataset import Manifest

from harness import ROOT, exhaustive
from simulation import runs, slips
from simulation.crowds import crowd
from simulation.disks import Disk
from simulation.scenario import HANG_S

SEEDS, STEPS, BATCH = 200, 2, 15
SLIP_SEEDS = 2
REPAIR_STEPS = 10  # Faults strike so many steps apart.


@pytest.mark.parametrize("first", [0, *map(exhaustive, range(BATCH, 4 * BATCH, BATCH))])
def test_nothing_is_wrong_lost_or_stuck(first):
    played = [runs.run(seed, STEPS, rare_share=0) for seed in range(first, first + BATCH)]
    assert sum(run.counts["faulted jobs"] for run in played) > BATCH / 2


def hang_a_holder(world):
    world.machines[2].disk.fault = "hung"


def crash_every_worker(world):
    for machine in world.machines[1:]:
        world.crash(machine)


@pytest.mark.parametrize("fault", [hang_a_holder, crash_every_worker])
def test_a_repair_ends_with_a_true_answer_whenever_its_workers_fail(fault):
    """A peer that reads from a hung disk must not keep the master waiting."""
    countdown, struck, errors = runs.Countdown(), [], []

    async def strike(world):
        await countdown.after(REPAIR_STEPS * len(struck)).wait()
        struck[-1] = True
        fault(world)

    async def repair(world):
        world.heal()
        await trio.sleep(2)
        await world.put("a", bytes(48), 2)
        for replica in world.machines[1].disk.path.glob("datasets/*/file-*"):
            replica.unlink()
        struck.append(False)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(strike, world)
            with trio.fail_after(HANG_S):
                try:
                    await world.repair("a")
                except CdcError as error:
                    errors.append(str(error))
            nursery.cancel_scope.cancel()

    while all(struck):
        runs.simulate(0, "key", repair, MockClock(autojump_threshold=0), [countdown])
    assert len(struck) > 10 and bool(errors) == (fault is crash_every_worker)
    assert all("no worker is left" in error for error in errors)


def test_a_seed_replays_exactly():
    first, second, other = (runs.run(seed, 6).trace for seed in (7, 7, 8))
    assert first == second != other


def admit_every_folder(patch):
    patch.setattr(admission.Admission, "_verdict", lambda *_: Ruling.ADMIT)


def let_the_clock_decide(patch):
    changed = versions.changed

    def stamped(previous, contents, run, also_discarded=()):
        manifest = changed(previous, contents, run, also_discarded)
        stamp = max(time.time_ns(), previous.version.get("clock", 0) + 1)
        return Manifest(manifest.name, {"clock": stamp}, contents, manifest.discarded)

    patch.setattr(versions, "changed", stamped)


def believe_accusations(patch):
    """With no one found to be cut off, a second accusation drops a worker."""
    patch.setattr(workers.health, "cut_off", lambda *_: {})


@pytest.mark.parametrize(
    ("cause", "message"),
    [
        (admit_every_folder, "the stranger was let in"),
        (let_the_clock_decide, "is lost"),
        exhaustive(
            believe_accusations,
            "a healthy worker was dropped|no intact replica|no link to its peer",
        ),
    ],
)
def test_it_finds_the_causes_of_known_faults(monkeypatch, cause, message):
    runs.strangers_folder()  # it is kept, so it must not be made by faulty code
    cause(monkeypatch)
    with pytest.raises(AssertionError, match=message):
        for seed in range(SEEDS):
            runs.run(seed, STEPS, rare_share=0)


@pytest.mark.parametrize("slip", slips.RARE_SLIPS, ids=lambda slip: slip.__name__)
@pytest.mark.parametrize("first", [0, exhaustive(SLIP_SEEDS), exhaustive(2 * SLIP_SEEDS)])
def test_no_slip_loses_a_dataset(slip, first):
    played = [runs.run(seed, 1, [slip], rare_share=1) for seed in range(first, first + SLIP_SEEDS)]
    assert sum(run.counts[slip.__name__] for run in played) == SLIP_SEEDS


@pytest.mark.parametrize("seeds", [range(6, 11), exhaustive(range(11, 20))], ids=str)
def test_crowds_of_detached_and_resumed_jobs(seeds):
    played = [runs.run(seed, 1, [crowd], rare_share=1) for seed in seeds]
    assert sum(run.counts["resumed jobs"] for run in played)


def never_find_a_commit(patch):
    async def has_committed(*_):
        return False

    patch.setattr(catalog.Catalog, "has_committed", has_committed)


def let_an_empty_cluster_take_any_folder(patch):
    for rule in ("judge_founder", "judge_master", "judge_relative"):
        patch.setattr(Claimants, rule, lambda *_: Ruling.ADMIT)


def replace_whatever_is_there(patch):
    patch.setattr(catalog.Catalog, "require_unchanged", lambda *_: None)


def delete_on_hearsay(patch):
    patch.setattr(trash.Trash, "add", lambda _, path, reason, why: trash.delete_replicas(path, why))


def keep_removals_when_adopted(patch):
    patch.setattr(store.Store, "change_cluster", store.Store.admit)


def leave_replicas_unsynced(patch):
    sync = Disk.sync
    patch.setattr(Disk, "sync", lambda disk, path: "file-" in path.name or sync(disk, path))


@pytest.mark.parametrize(
    ("cause", "slip", "message"),
    [
        (let_an_empty_cluster_take_any_folder, slips.lent_disk, "is lost"),
        (let_an_empty_cluster_take_any_folder, slips.stranger_first, "the stranger was let in"),
        (
            replace_whatever_is_there,
            slips.racing_clients,
            "the second client's change to . is lost",
        ),
        (delete_on_hearsay, slips.old_backup, "is lost, though the backup had it"),
        (keep_removals_when_adopted, slips.lent_disk, "is lost"),
        (leave_replicas_unsynced, slips.blackout, "is lost"),
        (never_find_a_commit, crowd, "a detached job is lost|not exactly one commit"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_it_finds_what_a_slip_would_destroy(monkeypatch, cause, slip, message):
    runs.strangers_folder()
    cause(monkeypatch)
    with pytest.raises(AssertionError, match=message):
        for seed in range(SEEDS):
            runs.run(seed, 1, [slip], rare_share=1)


@pytest.mark.parametrize("node", [exhaustive(0), 2])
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
        runs.simulate(len(crashes), "key", migrate, MockClock(autojump_threshold=0))
    assert len(crashes) > 10


@pytest.mark.parametrize("count", [16, exhaustive(34)])
def test_any_number_of_jobs_can_be_detached_to_one_dataset(monkeypatch, count):
    """A job's record may change while it is being saved, as the job before it commits."""
    pick, jobs = random.Random(count), []

    async def detach_all(world):
        async def take_long(*arguments, **options):
            with trio.CancelScope(shield=True):
                await trio.sleep(pick.random() / 10)
                result = await run_sync(*arguments, **options)
                await trio.sleep(pick.random() / 10)
            return result

        world.heal()
        await trio.sleep(2)
        await world.put("a", bytes(48), 2)
        run_sync = trio.to_thread.run_sync
        with monkeypatch.context() as patch:
            patch.setattr(trio.to_thread, "run_sync", take_long)
            for _ in range(count):
                async with trio.open_nursery() as clients:
                    for _ in range(3):
                        clients.start_soon(world.detach, "a", DatasetSink("b", 2), jobs)
            for job in jobs:
                assert (await world.result_of(job)).report.records == 12

    runs.simulate(count, "key", detach_all, MockClock(autojump_threshold=0))
