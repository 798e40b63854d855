"""What operators and pairs of users do to a cluster, by the manual or by mistake."""

from contextlib import suppress
from functools import partial

import trio

from cdcnet import CdcError

from simulation.crowds import crowd
from simulation.disks import Disk, contents_of, write_contents
from simulation.model import REMOVED
from simulation.scenario import NAMES, in_order


async def forgetful_master(scenario):
    """Some workers see a put, and the others see the next, under an empty master."""
    world, master, name = scenario.world, scenario.world.machines[0], scenario.random.choice(NAMES)
    first = scenario.random.sample(
        scenario.workers, scenario.random.randrange(1, len(scenario.workers))
    )
    for awake in (first, [worker for worker in scenario.workers if worker not in first]):
        scenario.log("only", *(worker.name for worker in awake), "are up")
        scenario.is_healthy = False
        for worker in scenario.workers:
            (world.start if worker in awake else world.crash)(worker)
        if awake is not first:
            scenario.lose_disk(master)
            master.clock_offset_s -= 600
            world.start(master)
        await trio.sleep(2)
        await scenario.put(name)


async def _start_with_a_stranger(scenario, machine, late):
    """The `late` machines are down until the master has stopped waiting for its workers."""
    world, copy = scenario.world, scenario.world.new_path()
    scenario.log("a stranger's disk in", machine.name)
    write_contents(copy, scenario.stranger)
    world.crash(machine)
    own, machine.disk = machine.disk, Disk(copy)
    world.start(machine)
    await trio.sleep(8)
    for one in late:
        world.start(one)
    await trio.sleep(8 if late else 0)
    refusals, world.refused = world.refused, []
    assert len(refusals) == 1 and str(copy) in refusals[0], "the stranger was let in"
    assert contents_of(copy) == scenario.stranger, "the stranger's folder was changed"
    machine.disk, scenario.is_healthy = own, False


async def stranger_disk(scenario):
    await scenario.recover()
    await scenario.put("b")
    await _start_with_a_stranger(scenario, scenario.random.choice(scenario.world.machines), [])


async def stranger_first(scenario):
    """An empty master hears of a stranger's folder before it hears of its own workers."""
    await scenario.recover()
    await scenario.put("b")
    world, machine = scenario.world, scenario.aside.choice(scenario.workers)
    world.crash_all()
    scenario.lose_disk(world.machines[0])
    world.start(world.machines[0])
    late = [worker for worker in scenario.workers if worker is not machine]
    await _start_with_a_stranger(scenario, machine, late)


async def edit_hosts(scenario):
    """As the manual says: with all up, and then all are restarted."""
    await scenario.recover()
    world, edit = scenario.world, scenario.random.choice(["add", "retire", "reorder", "key"])
    scenario.log("hosts:", edit)
    scenario.is_healthy = False
    world.crash_all()
    if edit == "add" and len(scenario.workers) < 5:
        world.machines.insert(scenario.random.randint(1, len(world.machines)), world.new_machine())
    elif edit == "retire" and len(scenario.workers) > 2:
        scenario.note_lost_disk(
            world.machines.pop(scenario.random.randint(1, len(scenario.workers)))
        )
    elif edit == "reorder":
        master = world.machines[0]
        scenario.random.shuffle(world.machines)
        scenario.model.may_have_forgotten |= master is not world.machines[0]
    else:
        world.key += "'"
    await scenario.recover()


async def _use_elsewhere(scenario, disk, name, adopts):
    """In a new cluster with its own key and hosts. Returns whether that refused the disk."""
    pick, other = scenario.aside, scenario.world.another(workers=scenario.aside.randint(1, 3))
    borrower = pick.choice(other.machines)
    borrower.disk, borrower.adopts = disk, adopts
    scenario.log("lent as node", other.machines.index(borrower), "with --adopt" * adopts)
    other.heal()
    await trio.sleep(8)
    with suppress(CdcError):
        if pick.random() < 0.5:
            await other.remove(name)
        else:
            scenario.model.allow(name, b"lent")
            await other.put(name, b"lent", 1)
    other.crash_all()
    return bool(other.refused)


async def lent_disk(scenario):
    """Nothing that is done to it elsewhere may cost the other disks a byte."""
    pick, world, name = scenario.aside, scenario.world, scenario.aside.choice(NAMES)
    await scenario.check()
    await scenario.put(name, r=2)
    machine, adopts = pick.choice(world.machines), pick.random() < 0.5
    world.crash(machine)
    scenario.is_healthy, before = False, contents_of(machine.disk.path)
    is_refused = await _use_elsewhere(scenario, machine.disk, name, adopts)
    is_unchanged = contents_of(machine.disk.path) == before
    if adopts:
        world.start(machine)
        await trio.sleep(8)
        is_refused = len(world.refused) == 1
        world.refused, machine.adopts = [], True
        scenario.note_lost_disk(machine)
        scenario.model.may_have_forgotten = True
    await scenario.check()
    machine.adopts = False
    assert is_refused and (adopts or is_unchanged), "a lent disk changed cluster in silence"


async def _versions_to_be_had(world, name):
    """What the name and its rivals hold, and what `restore` can bring back."""
    listed = (await world.datasets()).datasets
    found = [await world.get(one.name) for one in listed if one.name[0] == name and one.copies]
    for version in await world.trash():
        if version.name == name and version.copies:
            await world.restore(name, version.version)
            found.append(await world.get(name))
    return found


async def old_backup(scenario):
    """Any of the nodes go back to it, and start before or after the others."""
    pick, world = scenario.aside, scenario.world
    values = await scenario.check()
    copies = {one.name: one.copies for one in (await world.datasets()).datasets}
    world.crash_all()
    scenario.is_healthy = False
    backup = [(machine, contents_of(machine.disk.path)) for machine in world.machines]
    scenario.log("backup")
    await scenario.recover()
    changes = [scenario.faulted_job, partial(edit_hosts, scenario)]
    changes += [partial(job, name) for job in (scenario.put, scenario.remove) for name in NAMES]
    for change in pick.sample(changes, pick.randint(1, 4)):
        await change()
    await scenario.check()

    listed = [(machine, saved) for machine, saved in backup if machine in world.machines]
    restored = pick.sample(listed, pick.randint(1, len(listed)))
    scenario.log("restore", *(machine.name for machine, _ in restored))
    world.crash_all()
    for machine, saved in restored:
        scenario.lose_disk(machine)
        write_contents(machine.disk.path, saved)
    scenario.is_healthy, scenario.model.may_have_forgotten = False, True
    for machine in pick.sample(world.machines, pick.randrange(len(world.machines))):
        world.start(machine)
    await trio.sleep(pick.choice([0, 8]))
    await scenario.recover()
    await trio.sleep(8)
    for name, value in values.items():
        if len(backup) - len(restored) < copies[name]:
            found = await _versions_to_be_had(world, name)
            assert value in found, f"{name} is lost, though the backup had it"
            scenario.model.ask(name, set(found))
    await scenario.check()


async def racing_clients(scenario):
    """One reads a dataset and writes it back, and the other replaces or removes it meanwhile."""
    pick, world, name = scenario.aside, scenario.world, scenario.aside.choice(NAMES)
    await scenario.check()
    old, new = pick.randbytes(48), pick.choice([pick.randbytes(48), pick.randbytes(48), REMOVED])
    await world.put(name, old, 2)
    rewrite = pick.choice([world.sort_by_way_of_a_copy, world.sort_in_place, world.repair])
    reached = scenario.countdown.after(pick.randrange(400))
    scenario.log("race:", rewrite.__name__, name)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(scenario.attempt, "the first client", partial(rewrite, name))
        with trio.move_on_after(5):
            await reached.wait()
        await (world.remove(name) if new is REMOVED else world.put(name, new, 2))
    outcomes = {new, new and in_order(new)}
    listed = {one.name: one.copies for one in (await world.datasets()).datasets}
    value = await world.get(name) if name in listed else REMOVED
    assert value in outcomes, f"the second client's change to {name} is lost"
    scenario.model.ask(name, {old, in_order(old), value})
    scenario.model.acknowledge(name, {value}, listed.get(name, 0))


async def blackout(scenario):
    """All machines lose their power and what they had not synced, in a job or just after it."""
    pick, world = scenario.aside, scenario.world
    await scenario.recover()
    job = pick.choice([scenario.put, scenario.put, scenario.sort, scenario.remove, scenario.repair])
    reached = scenario.countdown.after(pick.randrange(1500))
    async with trio.open_nursery() as nursery:

        async def work():
            await job(pick.choice(NAMES))
            reached.set()

        nursery.start_soon(work)
        await reached.wait()
        scenario.log("blackout")
        scenario.is_healthy = False
        for machine in world.machines:
            world.cut_power(machine, pick)
    await scenario.check()


USUAL_SLIPS = {forgetful_master: 2, stranger_disk: 1, edit_hosts: 2}
RARE_SLIPS = (lent_disk, stranger_first, old_backup, racing_clients, blackout, crowd)
