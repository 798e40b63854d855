"""The executors of a whole design, with this file carrying their messages in place of a network."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from cdcnet.base.arrays import proportional_cuts
from cdcnet.base.errors import JobError
from cdcnet.base.scratch import Resources
from cdcnet.coding import schemes
from cdcnet.coding.planner.budget import Budget
from cdcnet.engine import output_ranges
from cdcnet.engine.executor.executor import Executor, needs_output_range, open_workspace
from cdcnet.engine.executor.planning import settle_splitters
from cdcnet.engine.executor.verify import verify
from cdcnet.engine.operations import open_operation
from cdcnet.engine.operations.random_order import RandomOrderSpec
from cdcnet.engine.operations.sort import SortSpec
from cdcnet.engine.operations.unique import UniqueSpec
from cdcnet.formats.readers import MemoryReader
from cdcnet.io.sinks.memory import MemoryOutput, MemorySink
from cdcnet.io.sources.array import ArraySource
from cdcnet.model.job import Job, Partitioner
from cdcnet.model.records import FormatSpec
from cdcnet.proto.bundles import Arrivals
from cdcnet.proto.messages import RunAttempt

import oracle

DATA = oracle.kv16(np.random.default_rng(0).integers(0, 300, 20_000))
RECORDS = np.frombuffer(DATA, oracle.KV16)
ATTEMPT, ROUNDS = "0123456789ab-1", 3


def exchange(executors, number):
    packed = [executor.pack(executor.map(number)) for executor in executors]
    batches = [executor.encode(ivs) for executor, ivs in zip(executors, packed, strict=True)]
    for receiver, (executor, mapped) in enumerate(zip(executors, packed, strict=True)):
        arrivals = Arrivals(executor.plan.incoming)
        for sender, batch in zip(executors, batches, strict=True):
            outgoing = sender.plan.outgoing
            if len(messages := outgoing.message[outgoing.receivers == receiver]):
                arrivals.add(batch.whole(messages).data)
        executor.decode(number, executor.keep_known(mapped), arrivals)


def run(operation_spec, scheme, workers, r, parts=None, copies=None, compress=False):
    """`copies` has the input as some workers see it. Returns the output and the outcomes."""
    spec, sink, output = schemes.choose(workers, scheme, r), MemorySink(), MemoryOutput()
    design = schemes.build(spec)
    source = ArraySource(len(DATA)).packed()
    job = Job(
        "test",
        source,
        FormatSpec("kv16"),
        operation_spec.packed(),
        sink.packed(),
        partitioner=parts and Partitioner("count", parts),
    )
    sizes = (np.diff(proportional_cuts(len(RECORDS), design.weights)) * 20).tolist()
    order = RunAttempt(
        ATTEMPT,
        job,
        spec,
        None,
        [],
        sizes,
        [1] * ROUNDS,
        1,
        "",
        1,
        compress=compress,
        hashes_files=True,
    )
    operation = open_operation(job)
    with ExitStack() as stack:
        executors = [
            Executor(
                order,
                worker,
                open_operation(job),
                MemoryReader([(copies or {}).get(worker, DATA)]),
                stack.enter_context(
                    open_workspace(Budget(64_000_000), Resources(Path()).spool, lambda: None)
                ),
            )
            for worker in range(workers)
        ]
        splitters = settle_splitters(operation, design, [one.sample() for one in executors])
        for executor in executors:
            executor.start_rounds(splitters)
        for number in range(ROUNDS):
            exchange(executors, number)
        sorted_ranges, assigned = [executor.select() for executor in executors], [None] * workers
        if needs_output_range(operation, job.partitioner):
            assigned = output_ranges.assign(sorted_ranges, job.partitioner)
        for worker, executor in enumerate(executors):
            executor.write(output.open_part(ATTEMPT, worker), assigned[worker])
        outcomes = [executor.outcome() for executor in executors]
    verify(operation, outcomes, [f"worker {n}" for n in range(workers)], design.holds, [])
    output.receive(ATTEMPT, [outcome.part for outcome in outcomes])
    return b"".join(output.records), outcomes


@pytest.mark.parametrize(
    "design", [("uncoded", 1, 1), ("uncoded", 3, 1), ("lmya", 4, 2), ("flcd", 7, 3)], ids=str
)
def test_each_operation_gives_numpys_result_on_any_design(design):
    assert run(SortSpec(), *design)[0] == oracle.sorted_kv16(DATA)
    assert run(SortSpec(), *design, compress=True)[0] == oracle.sorted_kv16(DATA)

    output, outcomes = run(UniqueSpec(), *design)
    assert output == RECORDS[np.unique(RECORDS["key"], return_index=True)[1]].tobytes()
    assert sum(outcome.dropped_records for outcome in outcomes) == len(RECORDS) - 300

    order = np.argsort(np.random.PCG64(5).random_raw(len(RECORDS)), kind="stable")
    output, outcomes = run(RandomOrderSpec(5), *design, parts=4)
    assert output == RECORDS[order].tobytes()
    numbers, sizes = np.array([piece[:2] for one in outcomes for piece in one.part.pieces]).T
    assert np.bincount(numbers, sizes).tolist() == [len(DATA) / 4] * 4


def test_coding_sends_less_than_the_segments_that_it_carries():
    _, outcomes = run(RandomOrderSpec(1), "lmya", 5, 3)
    plain = sum(outcome.plain_bytes for outcome in outcomes)
    assert 2.7 < plain / sum(outcome.payload_bytes for outcome in outcomes) <= 3


@pytest.mark.parametrize("r", [2, 3])
def test_a_holder_with_another_copy_is_found_out(r):
    """At r = 3 no message is sent, so only the hashes of whole files can show it."""
    altered = bytes(10) + b"x" + DATA[11:]
    with pytest.raises(JobError, match=r"wrong hash|disagree"):
        run(SortSpec(), "lmya", 3, r, copies={0: altered})
