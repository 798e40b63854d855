"""Hosts that run the real daemons, a network that can be cut, and the real client's calls."""

import errno
import itertools
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from types import SimpleNamespace

import trio

from cdcnet.base.errors import InputError, first_error
from cdcnet.base.scratch import Resources
from cdcnet.client import datasets
from cdcnet.client.job_connection import JobConnection
from cdcnet.client.session import Session
from cdcnet.daemon.config import Config, Setup
from cdcnet.daemon.master.service import Master
from cdcnet.daemon.node import Node
from cdcnet.daemon.worker.service import Worker
from cdcnet.engine.operations.sort import SortSpec
from cdcnet.io.sinks.dataset import DatasetSink
from cdcnet.io.sinks.memory import MemoryOutput, MemorySink
from cdcnet.io.sources.dataset import DatasetSource
from cdcnet.model import requests
from cdcnet.model.fields import CLIENT
from cdcnet.model.job import Job, Partitioner
from cdcnet.model.options import ReadOptions, Settings
from cdcnet.model.records import FormatSpec
from cdcnet.model.splits import DatasetVersion
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import Host, Hosts

from memory import stream_pair
from scratch import opened_files
from simulation.disks import Disk
from simulation.machines import CURRENT, Process

FORMAT = "fixed:4:0:1"
TIMEOUT_S = 10
_CLIENT_HOST = "client"


@dataclass(eq=False)
class Machine:
    name: str
    disk: Disk
    clock_offset_s: float = 0
    process: Process | None = None
    adopts: bool = False

    @property
    def is_running(self):
        return bool(self.process and not self.process.is_dead)


class World:
    def __init__(self, folder, nursery, workers, key="key", numbers=None):
        self.folder, self.key, self._nursery = folder, key, nursery
        self._numbers = numbers or itertools.count()
        self.machines = [self.new_machine() for _ in range(workers + 1)]  # the hosts list
        self.share = folder / "share"
        self.share.mkdir(exist_ok=True)
        self.refused = []  # the errors with which daemons have exited
        self._listeners, self._connections, self._cuts = {}, [], set()

    def another(self, workers):
        """A new cluster, with a key and hosts of its own."""
        return World(
            self.folder, self._nursery, workers, f"key {self.new_path().name}", self._numbers
        )

    def new_path(self):
        return self.folder / str(next(self._numbers))

    def new_machine(self):
        path = self.new_path()
        return Machine(f"host{path.name}", Disk(path))

    @property
    def hosts(self):
        return Hosts(tuple(Host(machine.name, 7460) for machine in self.machines))

    # The daemons.

    def start(self, machine):
        if not machine.is_running:
            machine.disk.mount()
            machine.process = Process(machine.disk, machine.clock_offset_s)
            self._nursery.start_soon(self._run, machine, machine.process, self.hosts)

    def crash(self, machine, silently=False):
        if machine.process:
            machine.process.crash(silently)

    def crash_all(self):
        for machine in self.machines:
            self.crash(machine)

    def cut_power(self, machine, random):
        self.crash(machine, silently=True)
        machine.disk.lose_unsynced(random)

    async def _run(self, machine, process, hosts):
        CURRENT.set(process)
        node = [host.name for host in hosts.nodes].index(machine.name)
        identity = Identity(hosts, self._connector(machine.name), node, TIMEOUT_S)
        setup = Setup.of(hosts, self.key.encode())
        shares, may_adopt = (self.share,), machine.adopts
        config = Config(
            identity, setup, process.disk.path, shares, (), 64_000_000, 1, may_adopt, ("s3://",)
        )

        async def listening(admit):
            async def admit_here(stream):
                CURRENT.set(process)  # the task was started by the caller, and has its context
                await admit(stream)

            async with trio.open_nursery() as callers:
                self._listeners[machine.name] = process, partial(callers.start_soon, admit_here)
                await trio.sleep_forever()

        try:
            with process.scope, first_error():
                await trio.lowlevel.checkpoint()
                daemon = Node(config)
                process.store = daemon.store
                role = (Worker if node else Master)(daemon)
                async with trio.open_nursery() as jobs:
                    await jobs.start(role.run)
                    await daemon.mesh.run(listening, role.serve)
        except InputError as error:
            self.refused.append(str(error))
        except BaseException:
            if not (process.is_dead or (process.disk.fault and not process.store)):
                raise
        process.crash()

    # The network.

    def _connector(self, origin):
        async def connect(host):
            await trio.lowlevel.checkpoint()
            if frozenset((origin, host.name)) in self._cuts:
                await trio.sleep_forever()
            caller, (callee, admit) = CURRENT.get(), self._listeners.get(host.name, (None, None))
            if not callee or callee.is_dead:
                raise ConnectionRefusedError(errno.ECONNREFUSED, "Connection refused")
            near, far = stream_pair("10.0.0.1", "10.0.0.2")
            self._connections.append((frozenset((origin, host.name)), near))
            callee.streams.append(far)
            if caller:
                caller.streams.append(near)
            admit(far)
            return near

        return connect

    def cut(self, machine, others):
        self._cuts.update(frozenset((machine.name, other.name)) for other in others)
        for pair, stream in self._connections:
            if pair in self._cuts:
                stream.cut()

    def is_whole(self):
        """Whether every pair of daemons has a connection that works."""
        working = {
            pair
            for pair, stream in self._connections
            if stream.received_bytes and not (stream.incoming.is_cut or stream.incoming.is_closed)
        }
        pairs = itertools.combinations(self.machines, 2)
        return all(frozenset((one.name, other.name)) in working for one, other in pairs)

    def heal(self):
        self._cuts.clear()
        for machine in self.machines:
            machine.disk.fault = None
            if machine.process:
                machine.process.writes_left = None
            self.start(machine)

    # The client.

    async def in_session(self, work):
        identity = Identity(
            self.hosts, self._connector(_CLIENT_HOST), CLIENT, master_may_restart=True
        )
        with first_error():
            async with trio.open_nursery() as nursery:
                result = await work(Session(identity, nursery))
                nursery.cancel_scope.cancel()
        return result

    async def call(self, method, *arguments):
        return await self.in_session(lambda session: session.call(methodcaller(method, *arguments)))

    async def queue(self, request, job_input=None, output=None, ids=None, detaches=False):
        """`ids` gets the job's id, whatever becomes of it."""
        connection = JobConnection(job_input, output, Resources(self.folder), detaches=detaches)
        if ids is not None:
            ids.append(connection.job)
        return await self.in_session(lambda session: connection.run(session, request))

    def _input(self, data):
        path = self.new_path()
        path.write_bytes(data)
        return opened_files([path], ReadOptions(FORMAT), self.folder)

    async def put(self, name, data, r, transport=None, ids=None, appends=False):
        files = self._input(data)
        request = requests.Put(
            name,
            files.source.packed(),
            FormatSpec(FORMAT),
            0,
            Settings(transport=transport) if appends else Settings("lmya", r, transport=transport),
            appends=appends,
        )
        return (await self.queue(request, files, ids=ids)).dataset

    async def source_of(self, name, keeps_design=True):
        contents = (await self.in_session(partial(datasets.look_up, name=name))).contents
        return DatasetSource(contents.size, [DatasetVersion(name, contents.folder)], keeps_design)

    async def _sorting(self, source, settings, sink, parts=None):
        """`source` is bytes or a dataset's name. Returns the request, and any input to upload."""
        files = self._input(source) if isinstance(source, bytes) else None
        if files:
            source = files.source
        else:
            source = await self.source_of(source, not settings.r)
        job = Job(
            "sort",
            source.packed(),
            FormatSpec(FORMAT),
            SortSpec().packed(),
            sink.packed(),
            settings,
            parts and Partitioner("count", parts),
        )
        return requests.Submit(job), files

    async def sort(self, source, settings, dataset=None, parts=None):
        """Returns the report, and any records."""
        request, files = await self._sorting(source, settings, dataset or MemorySink(), parts)
        output = MemoryOutput()
        report = (await self.queue(request, files, output)).report
        return report, b"".join(output.records)

    async def detach(self, source, dataset, ids):
        request, files = await self._sorting(source, Settings(), dataset)
        await self.queue(request, files, ids=ids, detaches=True)

    async def jobs(self):
        return await self.call("list_jobs", True)

    async def result_of(self, job):
        return (await self.call("await_result", job)).result

    async def sort_in_place(self, name):
        folder = (await self.call("look_up", name)).contents.folder
        await self.sort(name, Settings(), DatasetSink(name, 2, replaces=folder))

    async def sort_by_way_of_a_copy(self, name):
        """As the client does when the dataset has to be inspected anew."""
        path = self.new_path()
        contents, _ = await self.in_session(lambda session: datasets.fetch(session, name, path))
        output = DatasetSink(name, 2, replaces=contents.folder)
        await self.sort(path.read_bytes(), Settings("uncoded"), output)

    async def get(self, name):
        path = self.new_path()
        await self.in_session(lambda session: datasets.fetch(session, name, path))
        return path.read_bytes()

    async def remove(self, name, ids=None):
        await self.queue(requests.Remove(name), ids=ids)

    async def trash(self):
        return (await self.call("list_trash"))[0]

    async def restore(self, name, version=None):
        await self.queue(requests.Restore(name, version))

    async def repair(self, name):
        return (await self.queue(requests.RepairDataset(name))).repair

    async def datasets(self):
        datasets, notes = await self.call("list_datasets")
        return SimpleNamespace(datasets=datasets, notes=notes)
