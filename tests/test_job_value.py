"""A job is a value: it can be stored and run again, and the master never calls its client."""

from pathlib import Path

import msgspec
import pytest
import trio

import cdcnet
from cdcnet.base.scratch import Resources
from cdcnet.base.storage import OWN_FILES
from cdcnet.client import submission
from cdcnet.client.job_connection import show_progress
from cdcnet.client.session import Session, in_session
from cdcnet.executor.in_process import InProcessRun
from cdcnet.formats import open_format
from cdcnet.proto import messages
from cdcnet.sinks.memory import MemoryOutput
from cdcnet.sources import unpack_source
from cdcnet.specs.job import Job
from cdcnet.specs.records import LongRecords

import oracle
from harness import get
from storing import OLD, put


class Storing:
    """A runner that writes the job to a file, and runs nothing."""

    def __init__(self, cluster):
        self.datasets = cluster._runner.datasets
        self.worker_disks = cluster._runner.worker_disks
        self.live_workers = cluster._runner.live_workers
        self.await_writers = cluster._runner.await_writers

    def run(self, job, *_):
        Path("job.json").write_bytes(msgspec.json.encode(job))
        raise InterruptedError


def stored_job(cluster, source, output, **options):
    with pytest.raises(InterruptedError):
        submission.sorting(source, output, None, options).run(Storing(cluster))
    return msgspec.json.decode(Path("job.json").read_bytes(), type=Job)


def test_a_stored_job_runs_again_for_a_client_that_has_nothing_but_the_value(four):
    put(four, "unsorted", OLD, r=2)
    job = stored_job(four.cluster, "cdc:unsorted", "cdc:again", copies=3)
    for _ in range(2):
        assert four.cluster._queue(messages.Submit(job), messages.Finished).report.records == 3000
        assert get(four.cluster, "again") == oracle.sorted_kv16(OLD)
        assert {one.name: one.copies for one in four.cluster.datasets()}["again"] == 3
        four.cluster.remove("again")
    four.cluster.remove("unsorted")


def test_a_stored_job_runs_in_this_process(four):
    Path("in.csv").write_text("item,price\ntea,12\ngin,3\nale,3\n")
    job = stored_job(four.cluster, "in.csv", None, by="price:number", unique=True)
    output = MemoryOutput()
    with unpack_source(job.source).open(OWN_FILES) as reader:
        InProcessRun(job, 10**8, Resources(), None).run(reader, open_format(job.format), output)
    assert b"".join(output.records) == b"gin,3\ntea,12\n"


def test_any_client_may_bring_what_a_job_waits_for(four):
    (path := four.shared / "in.kv16").write_bytes(OLD)
    job = stored_job(four.cluster, path, "cdc:brought", scheme="uncoded")
    identity = four.cluster._identity()

    async def submit_and_wait(session):
        accepted = messages.Enqueue("0123456789ab", messages.Submit(job))
        await session.call(accepted, messages.Done)
        master = await session.link(0)
        asked = await session.call(messages.AwaitJob(accepted.job, 0), messages.JobNeeds)
        assert asked.need == messages.CutInput([1, 1, 1, 1])

        async def bring(other):
            for number, cuts in (
                (asked.number + 1, [0] * 5),
                (asked.number, [0, 20, 40, 60, len(OLD)]),
            ):
                answer = messages.InputCut(cuts, LongRecords())
                await other.call(messages.Supply(accepted.job, number, answer), messages.Done)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(show_progress, master, accepted.job, None)
            nursery.start_soon(bring, Session(identity, nursery))
            done = await session.call(
                messages.AwaitJob(accepted.job, asked.number), messages.Finished
            )
            nursery.cancel_scope.cancel()
        return done.report

    assert in_session(identity, submit_and_wait).verified
    assert get(four.cluster, "brought") == oracle.sorted_kv16(OLD)
    four.cluster.remove("brought")


def test_a_job_that_needs_what_its_client_lacks_fails_and_says_so(four):
    Path("in.kv16").write_bytes(OLD)
    job = stored_job(four.cluster, "in.kv16", None)
    with pytest.raises(cdcnet.JobError, match="needs its input, which this client does not have"):
        four.cluster._queue(messages.Submit(job), messages.Finished)
