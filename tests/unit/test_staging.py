"""Input staging alone: which way a source takes to its holders, and what is done again."""

from types import SimpleNamespace

import numpy as np
import pytest
import trio

from cdcnet import JobError
from cdcnet.base.errors import ProtocolError, first_error
from cdcnet.coding.schemes import choose
from cdcnet.daemon.master.placing.choosing import PlanChooser
from cdcnet.daemon.master.placing.network_probe import NetworkProbe
from cdcnet.daemon.master.queue.entry import QueueEntry
from cdcnet.daemon.master.queue.traffic import TrafficMeter
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.daemon.master.running.job_input import JobInput
from cdcnet.engine.operations.sort import SortSpec
from cdcnet.io.sinks.discard import DiscardSink
from cdcnet.io.sources.array import ArraySource
from cdcnet.io.sources.generated import GeneratedSource
from cdcnet.io.sources.shared import FileSource
from cdcnet.model import requests
from cdcnet.model.job import Job
from cdcnet.model.options import Settings
from cdcnet.model.profile import DataProfile
from cdcnet.model.records import Extent, FormatSpec, LongRecords
from cdcnet.net.hosts import Host, Hosts
from cdcnet.net.link import Served, Stub
from cdcnet.proto import messages, services
from cdcnet.proto.framing import Frame
from cdcnet.proto.stored.job_records import JobRecord

JOB = "0123456789ab"
SIZE = 60_000
FILES = FileSource(SIZE, [Extent("/in", SIZE)], "fingerprint")
CODED = Settings("lmya", 2)


class Cluster(services.Client):
    """Four workers and a client that do as they are asked, and note what that was."""

    def __init__(self, source, settings, blind=(), free_bytes=10**9):
        self.asked, self.blind, self.miscut = [], blind, 0
        hosts = Hosts(tuple(Host(f"host{node}", 1) for node in range(5)))
        links = {node: self._link(node) for node in hosts.workers}
        registry = SimpleNamespace(hosts=hosts, members={}, links=links, absent=dict)
        self.entry, self.workers = (
            QueueEntry(
                JobRecord(JOB, 1, "test", 0, order=requests.Order(JOB, requests.Probe())), None
            ),
            JobWorkers(
                JOB,
                registry,
                TrafficMeter(JOB, lambda _: messages.Traffic()),
                SimpleNamespace(is_alone=True),
            ),
        )
        self.workers.facts = {
            node: messages.Opened(10**9, 1, 1500, True, "", f"disk {node}", free_bytes, 0)
            for node in links
        }
        job = Job(
            "test",
            source.packed(),
            FormatSpec("kv16"),
            SortSpec().packed(),
            DiscardSink().packed(),
            settings,
        )
        chooser = PlanChooser(NetworkProbe(), settings, SIZE, DataProfile())
        wanted = choose(4, settings.scheme, settings.r)
        self.staging = JobInput(None, chooser, self.entry, self.workers, job, wanted)

    def _link(self, node):
        async def call(method, frame):
            self.asked.append(method.name)
            if method.name == "objection":
                return "it is blind" * (node in self.blind)
            if method.name == "cut_source":
                return messages.InputCut(frame.content[1][0].positions, LongRecords())
            if method.name == "make_files":
                sizes = [end - start for _, start, end in frame.content[2]]
                return messages.FilesWritten([7] * len(sizes), sizes)
            return None

        return SimpleNamespace(worker=Stub(call), label=f"worker {node}", closed=trio.Event())

    async def cut(self, runs, samples):
        self.asked.append("cut")
        return messages.InputCut([at + self.miscut for at in runs[0].positions], LongRecords())

    async def upload(self, order, cuts, compress):
        self.asked.append("upload")
        return messages.FilesWritten([7] * (len(cuts) - 1), np.diff(cuts).tolist())

    async def _be_the_client(self):
        seen = 0
        while True:
            need = await self.entry.next_need_or_result(seen)
            reply = await Served("the client", self).answer(Frame.of_header(need.call))
            self.entry.supply(seen := need.number, Frame.of_header(reply.header()))

    async def plan(self):
        """Returns the plan, and the kinds of request that it took."""
        self.asked, self.entry.is_client_slow = [], True  # No one shows its progress.
        with first_error():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._be_the_client)
                plan = await self.staging.plan()
                nursery.cancel_scope.cancel()
        return plan, list(dict.fromkeys(self.asked))


@pytest.mark.parametrize(
    ("source", "blind", "requests", "read_from"),
    [
        (FILES, [], ["objection", "cut"], "files"),
        (FILES, [3], ["objection", "cut", "upload", "pull"], "replicas"),
        (ArraySource(SIZE), [], ["cut", "upload", "pull"], "replicas"),
        (
            GeneratedSource(SIZE, "kv16", 0),
            [],
            ["objection", "open_source", "cut_source", "make_files"],
            "replicas",
        ),
    ],
    ids=["shared", "not shared with one", "in the client's memory", "generated"],
)
async def test_each_source_takes_its_way(source, blind, requests, read_from):
    plan, asked = await Cluster(source, CODED, blind).plan()
    assert (asked, plan.placed.source.kind) == (requests, read_from)
    assert plan.placed.source.size == plan.placed.division.cuts[-1] == SIZE
    assert set(plan.design.holds.sum(axis=1)) == {2}


async def test_an_upload_that_no_one_asked_to_replicate_is_sent_once():
    plan, asked = await Cluster(FILES, Settings(), blind=[1]).plan()
    assert plan.placed.spec.r == 1 and "pull" not in asked


async def test_replicas_are_kept_while_they_are_complete_and_sent_again_when_not():
    cluster = Cluster(ArraySource(SIZE), CODED)
    first, _ = await cluster.plan()
    assert cluster.staging.is_complete_on([1, 2, 3]) and not cluster.staging.is_complete_on([1, 2])

    cluster.workers.drop({4: "gone"})
    second, asked = await cluster.plan()
    assert (asked, second.placed.folders, second.design.workers) == ([], first.placed.folders, 3)

    cluster.workers.drop({3: "gone"})
    third, asked = await cluster.plan()
    assert "upload" in asked and third.placed.folders != first.placed.folders


async def test_shared_files_get_a_new_design_for_the_survivors():
    cluster = Cluster(FILES, CODED)
    await cluster.plan()
    cluster.workers.drop({2: "gone"})
    plan, _ = await cluster.plan()
    assert (plan.placed.nodes, plan.placed.spec.r, plan.is_as_built) == ([1, 3, 4], 2, True)


async def test_replicas_that_cannot_fit_are_refused_before_any_is_sent():
    cluster = Cluster(ArraySource(SIZE), CODED, free_bytes=SIZE // 2 - 1)
    with pytest.raises(JobError, match="not enough disk space on worker 1"):
        await cluster.plan()
    assert cluster.asked == ["cut"]


async def test_cuts_beyond_the_input_are_refused():
    cluster = Cluster(FILES, CODED)
    cluster.miscut = SIZE
    with pytest.raises(ProtocolError, match="out of order"):
        await cluster.plan()
