"""Input staging alone: which way a source takes to its holders, and what is done again."""

from types import SimpleNamespace

import numpy as np
import pytest
import trio

from cdcnet import JobError
from cdcnet.base.arrays import proportional_cuts
from cdcnet.base.errors import ProtocolError, first_error
from cdcnet.daemon.master.jobs.choosing import PlanChooser
from cdcnet.daemon.master.jobs.entry import QueueEntry
from cdcnet.daemon.master.jobs.network_probe import NetworkProbe
from cdcnet.daemon.master.jobs.staging import InputStaging
from cdcnet.daemon.master.jobs.traffic import TrafficMeter
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.net.hosts import Host, Hosts
from cdcnet.operations.sort import SortSpec
from cdcnet.proto import messages
from cdcnet.proto.job_records import JobRecord
from cdcnet.schemes import choose
from cdcnet.sinks.discard import DiscardSink
from cdcnet.sources.array import ArraySource
from cdcnet.sources.dataset import DatasetSource
from cdcnet.sources.files import FileSource
from cdcnet.sources.generated import GeneratedSource
from cdcnet.specs.job import Job
from cdcnet.specs.options import Settings
from cdcnet.specs.profile import DataProfile
from cdcnet.specs.records import Extent, FormatSpec, LongRecords

JOB = "0123456789ab"
SIZE = 60_000
FILES = FileSource(SIZE, [Extent("/in", SIZE)], "fingerprint")
CODED = Settings("lmya", 2)


class Cluster:
    """Four workers and a client that do as they are asked, and note what that was."""

    def __init__(self, source, settings, blind=(), free_bytes=10**9, catalog=None):
        self.asked, self.blind, self.cut_bytes = [], blind, SIZE
        hosts = Hosts(tuple(Host(f"host{node}", 1) for node in range(5)))
        links = {node: self._link(node) for node in hosts.workers}
        registry = SimpleNamespace(hosts=hosts, members={}, links=links, absent=dict)
        self.entry, self.workers = (
            QueueEntry(
                JobRecord(JOB, 1, "test", 0, order=messages.Enqueue(JOB, messages.Probe())), None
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
        self.staging = InputStaging(catalog, None, chooser, self.entry, self.workers, job, wanted)

    def _link(self, node):
        async def call(request, expected):
            self.asked.append(type(request).__name__)
            if isinstance(request, messages.CheckSource):
                return messages.Answer(node not in self.blind)
            if isinstance(request, messages.LoadFiles):
                sizes = [end - start for _, start, end in request.files]
                return messages.FilesWritten([7] * len(sizes), sizes)
            return messages.Done()

        return SimpleNamespace(call=call, label=f"worker {node}", closed=trio.Event())

    async def _be_the_client(self):
        seen = 0
        while True:
            asked = await self.entry.next_need_or_result(seen)
            need, seen = asked.need, asked.number
            self.asked.append(type(need).__name__)
            if isinstance(need, messages.CutInput):
                cuts = proportional_cuts(self.cut_bytes, np.array(need.weights))
                self.entry.supply(seen, messages.InputCut(cuts.tolist(), LongRecords()))
            else:
                sizes = np.diff(need.cuts).tolist()
                self.entry.supply(seen, messages.FilesWritten([7] * len(sizes), sizes))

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
        (FILES, [], ["CheckSource", "CutInput"], "files"),
        (FILES, [3], ["CheckSource", "CutInput", "UploadFiles", "Pull"], "replicas"),
        (ArraySource(SIZE), [], ["CutInput", "UploadFiles", "Pull"], "replicas"),
        (GeneratedSource(SIZE, "kv16", 0), [], ["OpenSource", "LoadFiles"], "replicas"),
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
    assert plan.placed.spec.r == 1 and "Pull" not in asked


async def test_replicas_are_kept_while_they_are_complete_and_sent_again_when_not():
    cluster = Cluster(ArraySource(SIZE), CODED)
    first, _ = await cluster.plan()
    assert cluster.staging.is_complete_on([1, 2, 3]) and not cluster.staging.is_complete_on([1, 2])

    cluster.workers.drop({4: "gone"})
    second, asked = await cluster.plan()
    assert (asked, second.placed.folder, second.design.workers) == ([], first.placed.folder, 3)

    cluster.workers.drop({3: "gone"})
    third, asked = await cluster.plan()
    assert "UploadFiles" in asked and third.placed.folder != first.placed.folder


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
    assert cluster.asked == ["CutInput"]


async def test_cuts_that_leave_out_some_of_the_input_are_refused():
    cluster = Cluster(FILES, CODED)
    cluster.cut_bytes = SIZE - 20
    with pytest.raises(ProtocolError, match="cut the input wrongly"):
        await cluster.plan()


async def test_a_dataset_that_was_replaced_meanwhile_is_not_read():
    catalog = SimpleNamespace(find_version=lambda name, folder: None)
    cluster = Cluster(DatasetSource(SIZE, "x", "0123456789ab-1"), CODED, catalog=catalog)
    with pytest.raises(JobError, match="replaced while this job waited"):
        await cluster.plan()
