"""One run of the simulation: a clock, a folder and a seed."""

import logging
import shutil
import tempfile
from functools import cache
from pathlib import Path

import trio
from trio.testing import MockClock

from cdcnet.base.errors import first_error

from simulation.disks import contents_of
from simulation.machines import simulated
from simulation.scenario import Scenario
from simulation.slips import RARE_SLIPS, USUAL_SLIPS
from simulation.world import World

CHECK_EVERY = 6
USUAL_ACTIONS = {Scenario.faulted_job: 20, **USUAL_SLIPS}
RARE_SHARE = 0.12  # of all steps


class Countdown(trio.abc.Instrument):
    """Every await that lets another task run is a step."""

    left = None

    def after(self, steps):
        self.left, self.reached = steps, trio.Event()
        return self.reached

    def before_task_step(self, task):
        if self.left is not None:
            self.left -= 1
            if self.left < 0:
                self.left = None
                self.reached.set()


class Bugs(logging.Handler):
    """A daemon logs an exception only for a bug of its own."""

    def __init__(self):
        super().__init__(logging.ERROR)
        self.found = []

    def emit(self, record):
        if record.exc_info:
            self.found.append(record.exc_info[1])


async def _in_world(folder, key, work):
    async with trio.open_nursery() as nursery:
        world = World(folder, nursery, workers=3, key=key)
        try:
            await work(world)
        finally:
            world.crash_all()


def simulate(seed, key, work, clock, instruments=()):
    bugs, log = Bugs(), logging.getLogger("cdcnet")
    log.addHandler(bugs)
    log.propagate = False
    folder = Path(tempfile.mkdtemp(dir="/dev/shm" if Path("/dev/shm").is_dir() else None))
    try:
        with simulated(seed), first_error():
            trio.run(_in_world, folder, key, work, clock=clock, instruments=instruments)
    finally:
        shutil.rmtree(folder)
        log.removeHandler(bugs)
        log.propagate = True
    if bugs.found:
        raise bugs.found[0]


@cache
def strangers_folder():
    """A worker's data folder from another cluster, which also has a dataset called a."""
    contents = {}

    async def found_it(world):
        for machine in world.machines:
            machine.clock_offset_s = 1e7
        world.heal()
        await trio.sleep(2)
        await world.put("a", b"not ours", 3)
        contents.update(contents_of(world.machines[1].disk.path))

    simulate(-1, "another key", found_it, MockClock(autojump_threshold=0))
    return contents


async def _play(scenario, steps, rare_slips, rare_share):
    await scenario.recover()
    await scenario.put("a", r=2)
    for step in range(1, steps + 1):
        # These have a stream of their own, so that the seeds that once failed meet their faults.
        if scenario.aside.random() < rare_share:
            slip = scenario.aside.choice(rare_slips)
            scenario.counts[slip.__name__] += 1
            await slip(scenario)
        await scenario.random.choices(list(USUAL_ACTIONS), USUAL_ACTIONS.values())[0](scenario)
        if step % CHECK_EVERY == 0 or step == steps:
            await scenario.check()
        elif scenario.random.random() < 0.5:
            await scenario.recover()


def run(seed, steps, rare_slips=RARE_SLIPS, rare_share=RARE_SHARE):
    """Returns the scenario, with its trace and counts. A failure has the trace as a note."""
    clock, countdown, stranger = MockClock(autojump_threshold=0), Countdown(), strangers_folder()
    scenario = Scenario(seed, None, clock, countdown, stranger)

    async def play(world):
        scenario.world = world
        await _play(scenario, steps, rare_slips, rare_share)

    try:
        simulate(f"seed {seed}", "key", play, clock, [countdown])
    except Exception as error:
        error.add_note("\n".join([f"seed {seed}, {steps} steps:", *scenario.trace]))
        raise
    return scenario
