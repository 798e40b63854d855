"""What users do to a cluster, the faults that strike meanwhile, and what is checked afterwards."""

import random
from collections import Counter
from functools import partial

import msgspec
import trio

from cdcnet import CdcError
from cdcnet.io.sinks.dataset import DatasetSink
from cdcnet.model.options import Settings

from simulation.disks import Disk
from simulation.model import REMOVED, Model
from simulation.world import TIMEOUT_S

NAMES = ("a", "b")
HANG_S = 100 * TIMEOUT_S
ONE_WORKER_FAULTS = (
    "crash",
    "power cut",
    "crash in a write",
    "cut off",
    "no peers",
    "read-only",
    "hung",
)
FAULTS = (
    *ONE_WORKER_FAULTS,
    "no peers",
    "one link",
    "full",
    "lost disk",
    "swap",
    "clock",
    "client",
)


def in_order(data):
    records = [data[at : at + 4] for at in range(0, len(data), 4)]
    return b"".join(sorted(records, key=lambda record: record[0]))


class Scenario:
    def __init__(self, seed, world, clock, countdown, stranger):
        self.random, self.aside = random.Random(seed), random.Random(f"aside {seed}")
        self.model = Model()
        self.world, self.clock, self.countdown, self.stranger = world, clock, countdown, stranger
        self.is_healthy = self.may_have_strays = False
        self.trace, self.counts = [], Counter()

    @property
    def workers(self):
        return self.world.machines[1:]

    def log(self, *words):
        self.trace.append(f"{trio.current_time():9.3f} {' '.join(map(str, words))}")

    async def attempt(self, label, call, must_succeed=False):
        """Returns None if it failed with one of cdcnet's own errors."""
        with trio.fail_after(HANG_S):
            try:
                result = await call()
            except CdcError as error:
                self.log(label, "failed:", str(error).replace(str(self.world.folder), ""))
                assert not must_succeed and "a bug" not in str(error), error
                return None
        self.log(label, "done")
        return result if result is not None else True

    # What users do.

    def some_records(self):
        return self.random.randbytes(4 * self.random.choice([0, 1, 12, 12, 12, 40]))

    def _aside(self):
        """A stream of its own, so that the seeds that once failed still meet their faults."""
        return random.Random(hash(self.random.getstate()[1]))

    async def put(self, name, r=None, victim=None):
        data, r = self.some_records(), r or self.random.randint(1, min(3, len(self.workers)))
        self.model.ask(name, {data})
        lost_before = self.counts["lost disks"]
        transport = self._aside().choice([None, "hub"])
        if stored := await self.attempt(
            f"put {name} r={r} {transport or ''}", partial(self.world.put, name, data, r, transport)
        ):
            self.model.acknowledge(
                name, {data}, stored.copies, self.counts["lost disks"] - lost_before
            )

    async def append(self, name, victim=None):
        data, before = self.some_records(), self.model.possible(name)
        before |= {REMOVED} if self.model.may_have_forgotten else set()
        expected = {(earlier or b"") + data for earlier in before}
        self.model.ask(name, expected)
        lost_before, transport = self.counts["lost disks"], self._aside().choice([None, "hub"])
        call = partial(self.world.put, name, data, None, transport, appends=True)
        if stored := await self.attempt(f"append {name} {transport or ''}", call):
            self.counts["appends"] += 1
            lost = self.counts["lost disks"] - lost_before
            self.model.acknowledge(name, expected, stored.copies, lost)

    async def sort(self, name, victim=None):
        """With a `victim`, that worker's fault is the cluster's only one."""
        source = self.random.choice([name, name, self.some_records()])
        inputs = self.model.possible(name) - {REMOVED} if source == name else {source}
        expected = {in_order(data) for data in inputs}
        aside = self._aside()
        settings = Settings(
            scheme=None if source == name else "lmya",
            r=None if source == name else self.random.randint(1, 2),
            transport=aside.choice([self.random.choice(["fanout", "relay"])] * 2 + ["hub"]),
            compress=aside.choice(["auto", "zstd"]),
            schedule=self.random.choice(["pipelined", "pipelined", "staged", "serial"]),
        )
        if source == name and aside.random() < 0.25:
            settings = msgspec.structs.replace(settings, scheme="lmya", r=aside.randint(1, 2))
        dataset, listed = None, len(self.workers)
        if self.random.random() < 0.3:
            dataset = DatasetSink(self.random.choice(NAMES), self.random.randint(1, 2))
        must_succeed = (
            victim and not dataset and (source != name or self.model.sure_copies(name) > 1)
        )
        if dataset:
            self.model.ask(dataset.name, expected)
        lost_before = self.counts["lost disks"]
        label = f"sort {name if source == name else 'a file'} to {dataset or 'a file'}"
        call = partial(
            self.world.sort, source, settings, dataset, dataset and aside.choice([None, None, 2, 5])
        )
        if done := await self.attempt(label, call, must_succeed):
            report, output = done
            assert not victim or set(report.lost_workers) <= {victim}, (
                "a healthy worker was dropped"
            )
            if dataset:
                copies = min(dataset.copies, listed - len(report.lost_workers))
                lost = self.counts["lost disks"] - lost_before
                self.model.acknowledge(dataset.name, expected, copies, lost)
            else:
                assert output in expected, "a wrong byte"

    async def remove(self, name, victim=None):
        self.model.ask(name, {REMOVED})
        if await self.attempt(f"rm {name}", partial(self.world.remove, name)):
            self.model.acknowledge(name, {REMOVED}, 0)

    async def repair(self, name, victim=None):
        await self.attempt(f"repair {name}", partial(self.world.repair, name))

    async def get(self, name, victim=None):
        data = await self.attempt(f"get {name}", partial(self.world.get, name))
        assert data is None or data in self.model.possible(name), "a wrong byte"

    # What goes wrong.

    def lose_disk(self, machine):
        self.world.crash(machine)
        machine.disk = Disk(self.world.new_path())
        self.note_lost_disk(machine)

    def note_lost_disk(self, machine):
        self.model.lose_disk()
        self.counts["lost disks"] += 1
        self.model.may_have_forgotten |= machine is self.world.machines[0]

    def strike(self, fault, machine, other, client):
        world, master = self.world, self.world.machines[0]
        self.log("fault:", fault, machine.name, other.name if fault in ("swap", "one link") else "")
        self.is_healthy = False
        self.counts[fault] += 1
        if fault == "crash":
            world.crash(machine)
        elif fault == "power cut":
            world.cut_power(machine, self.aside)
        elif fault == "crash in a write":
            machine.process.writes_left = self.random.randrange(8)
        elif fault in ("cut off", "no peers", "one link"):
            others = {"cut off": world.machines, "no peers": self.workers, "one link": [other]}
            world.cut(machine, others[fault])
        elif fault in ("full", "read-only") or (fault == "hung" and machine is not master):
            machine.disk.fault = fault
            self.model.may_have_forgotten |= machine is master
        elif fault == "lost disk":
            self.lose_disk(machine)
            world.start(machine)
        elif fault == "swap":
            for one in (machine, other):
                world.crash(one)
                one.disk.fault = None
            machine.disk, other.disk = other.disk, machine.disk
            self.model.may_have_forgotten |= master in (machine, other)
            for one in (machine, other):
                world.start(one)
        elif fault == "clock":
            machine.clock_offset_s = machine.process.clock_offset_s = self.random.uniform(-1e6, 1e6)
            self.clock.jump(self.random.choice([1, 5 * TIMEOUT_S]))  # and all were suspended
        elif fault == "client":
            client.cancel()

    async def faulted_job(self):
        pick, machines = self.random, self.world.machines
        job = pick.choices(
            [self.sort, self.put, self.remove, self.repair, self.get], [6, 4, 1, 2, 1]
        )[0]
        job = self.append if job == self.put and self._aside().random() < 0.5 else job
        fault, (machine, other) = pick.choice(FAULTS), pick.sample(machines, 2)
        is_only_fault = self.is_healthy and fault in ONE_WORKER_FAULTS and len(self.workers) > 2
        victim = machines.index(machine) if is_only_fault else None
        reached = self.countdown.after(pick.choice([0, pick.randrange(200), pick.randrange(900)]))
        client, struck = trio.CancelScope(), []

        async def strike():
            await reached.wait()
            self.strike(fault, machine, other, client)
            struck.append(fault)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(strike)
            with client:
                await job(pick.choice(["a", *NAMES]), victim=victim)
            nursery.cancel_scope.cancel()
        self.counts["faulted jobs"] += len(struck)

    # What must hold.

    async def recover(self):
        if not self.is_healthy:
            self.log("heal")
            self.world.heal()
            with trio.fail_after(HANG_S):
                while True:
                    await trio.sleep(1.5)
                    assert not self.world.refused, self.world.refused
                    if self.world.is_whole():
                        break
            self.is_healthy = True

    async def check(self):
        """Returns what each name holds."""
        await self.recover()
        listing = await self.world.datasets()
        listed = {dataset.name: dataset for dataset in listing.datasets}
        values = {name: await self.world.get(name) for name, one in listed.items() if one.copies}
        self.log("check:", *(f"{one.name}*{one.copies}" for one in listed.values()))
        self.may_have_strays |= self.model.may_have_forgotten
        assert self.may_have_strays or not listing.notes, listing.notes
        for name in NAMES:
            rivals = [rival for rival in listed if rival.startswith(f"{name}.conflict-")]
            assert all(listed[rival].problem for rival in rivals), "the user was not told"
            kept = [values[rival] for rival in rivals if rival in values]
            self.model.check(name, values.get(name), kept, name in listed and name not in values)
            self.counts["rivals"] += len(rivals)
        await self.tidy(listed, values)
        return {name: values[name] for name in NAMES if name in values}

    async def tidy(self, listed, values):
        """As an operator would. The model starts again from what there is."""
        for name in sorted(listed.keys() - (values.keys() & NAMES)):
            await self.world.remove(name)
        has_repaired = False
        for name in NAMES:
            copies = listed[name].copies if name in values else 0
            if copies and (listed[name].problem or self.model.may_have_forgotten):
                await self.world.repair(name)
                listing = await self.world.datasets()
                (repaired,) = (one for one in listing.datasets if one.name == name)
                copies = repaired.copies
                assert copies >= min(repaired.wanted_copies, len(self.workers)), "a short repair"
                has_repaired = True
            self.model.acknowledge(name, {values.get(name)}, copies)
        # A repair also has every node save every manifest.
        self.model.may_have_forgotten &= not has_repaired
