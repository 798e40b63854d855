"""Several clients at once, some of which detach, while the master is restarted or worse."""

from functools import partial

import trio

from cdcnet.io.sinks.dataset import DatasetSink
from cdcnet.model.options import Settings

from simulation.model import REMOVED
from simulation.scenario import FAULTS, HANG_S, NAMES, in_order


def _commits(world, name):
    manifest = world.machines[1].process.store.manifest_store.manifests.get(name)
    return sum(manifest.version.values()) if manifest else 0


class _Crowd:
    """Each name has one client that writes it, so the order of its changes is known."""

    def __init__(self, scenario, values):
        self.scenario, self.world, self.pick = scenario, scenario.world, scenario.aside
        self.values = {name: {values.get(name, REMOVED)} for name in NAMES}  # It has had these.
        self.changes = {name: [] for name in NAMES}  # Each has its job's id, and what it writes.
        self.results = []  # Each has a name that was read, and what came of that.
        self.promised = set()  # These jobs were detached before anything went wrong.
        self.has_detached = trio.Event()

    async def write(self, name, count):
        for _ in range(count):
            data, kind = (
                self.pick.randbytes(48),
                self.pick.choice(
                    ["upload", "upload", "dataset", "dataset", "dataset", "put", "put", "rm"]
                ),
            )
            other, sink = self.pick.choice(NAMES), DatasetSink(name, 2)
            ids = []
            call, makes = {
                "upload": (
                    partial(self.world.detach, data, sink, ids),
                    lambda data=data: {in_order(data)},
                ),
                "dataset": (
                    partial(self.world.detach, other, sink, ids),
                    partial(self._sorted, other),
                ),
                "put": (
                    partial(self.world.put, name, data, 2, None, ids),
                    lambda data=data: {data},
                ),
                "rm": (partial(self.world.remove, name, ids), lambda: {REMOVED}),
            }[kind]
            self.changes[name].append((ids, makes))
            if kind != "dataset":
                self.values[name] |= makes()
            is_done = await self.scenario.attempt(f"{kind} to {name}", call)
            if is_done and kind in ("upload", "dataset") and self.scenario.is_healthy:
                self.promised.update(ids)
                self.has_detached.set()
                self.scenario.counts["detached jobs"] += 1

    def _sorted(self, name):
        """A dataset job may have copied the other name to this one."""
        ever = self.values[name] | {
            v and in_order(v) for some in self.values.values() for v in some
        }
        return {in_order(value) for value in ever if value is not REMOVED}

    async def read(self, name):
        if self.pick.random() < 0.5:
            data = await self.scenario.attempt(f"get {name}", partial(self.world.get, name))
            self.results.append((name, data))
        else:
            settings = Settings(schedule=self.pick.choice(["pipelined"] * 3 + ["staged"]))
            done = await self.scenario.attempt(
                f"sort {name}", partial(self.world.sort, name, settings)
            )
            self.results.append((name, done and done[1]))

    def possible(self, name):
        return self.values[name] | self._sorted(name)


async def _restart_master(scenario):
    world, master, pick = scenario.world, scenario.world.machines[0], scenario.aside
    scenario.is_healthy = False
    for _ in range(pick.choice([1, 1, 2])):
        fault = pick.choice(["crash", "power cut", "crash in a write"])
        scenario.strike(fault, master, master, None)
        with trio.move_on_after(1):
            while master.is_running:
                await trio.sleep(0.01)
        world.crash(master)
        await trio.sleep(pick.choice([0, 3, 20]))
        scenario.log("the master starts")
        world.start(master)
        with trio.move_on_after(5):
            await scenario.countdown.after(pick.randrange(1500)).wait()


async def _await_idle(world):
    """Returns each job's status by its id."""
    with trio.fail_after(HANG_S):
        while True:
            jobs = {job.job: job for job in await world.jobs()}
            if not any(job.state in ("queued", "running") for job in jobs.values()):
                return jobs
            await trio.sleep(2)


async def crowd(scenario):
    pick, world = scenario.aside, scenario.world
    await scenario.recover()
    await scenario.put(pick.choice(NAMES), r=2)
    values = await scenario.check()
    clients, before = _Crowd(scenario, values), {name: _commits(world, name) for name in NAMES}
    only_restarts = pick.random() < 0.6 and not scenario.model.may_have_forgotten
    leaving = trio.CancelScope()

    async def strike():
        with trio.move_on_after(5) as waiting:
            if pick.random() < 0.7:
                await clients.has_detached.wait()
            await scenario.countdown.after(pick.randrange(pick.choice([300, 1000, 4000]))).wait()
        scenario.counts["faulted jobs"] += not waiting.cancelled_caught
        if only_restarts:
            await _restart_master(scenario)
        else:
            scenario.strike(pick.choice(FAULTS), *pick.sample(world.machines, 2), leaving)

    scenario.log("crowd")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(strike)
        with leaving:
            async with trio.open_nursery() as users:
                for name in NAMES:
                    users.start_soon(clients.write, name, pick.randint(1, 3))
                    users.start_soon(clients.read, name)
    await scenario.recover()
    jobs = await _await_idle(world)
    for name, data in clients.results:
        earlier = scenario.model.possible(name) - {REMOVED}
        assert data is None or data in clients.possible(name) | earlier | set(
            map(in_order, earlier)
        ), "a wrong byte"
    for name in NAMES:
        scenario.model.ask(name, clients.possible(name))
    if only_restarts:
        await _check_exactly_once(scenario, clients, jobs, before)
    await scenario.check()


async def _check_exactly_once(scenario, clients, jobs, before):
    world = scenario.world
    for job in clients.promised:
        assert job in jobs and jobs[job].state == "done", f"a detached job is lost: {jobs.get(job)}"
        scenario.counts["resumed jobs"] += "restarted" in str(
            (await world.result_of(job)).report.notes
        )
    for name, changes in clients.changes.items():
        done = [
            makes
            for ids, makes in changes
            if any(job in jobs and jobs[job].state == "done" for job in ids)
        ]
        assert _commits(world, name) == before[name] + len(done), (
            "not exactly one commit for each job"
        )
        if done:
            listed = {one.name: one.copies for one in (await world.datasets()).datasets}
            value = await world.get(name) if name in listed else REMOVED
            assert value in done[-1](), f"the last change to {name} is lost"
            scenario.model.acknowledge(name, {value}, listed.get(name, 0))
    for machine in world.machines:
        store = machine.process.store
        assert not any(store.replicas.scratch.iterdir()), "scratch is left"
        unnamed = store.replicas.labels().keys() - store.manifest_store.named_folders()
        assert scenario.may_have_strays or not unnamed, f"{unnamed} are left"
