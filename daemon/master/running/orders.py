"""What the workers are told to do in an attempt."""

import msgspec
import numpy as np

from cdcnet.base.limits import MAX_THREADS
from cdcnet.coding.planner.budget import Budget
from cdcnet.coding.schemes import tables
from cdcnet.coding.schemes.model import Design
from cdcnet.daemon.master.placing.distribution import new_multicast_session
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.daemon.master.running.job_input import Plan
from cdcnet.engine.executor.planning import plan_rounds
from cdcnet.engine.operations.base import Operation
from cdcnet.model.job import Job
from cdcnet.net.hosts import MASTER
from cdcnet.proto import messages


def order_attempt(
    attempt: str,
    job: Job,
    operation: Operation,
    plan: Plan,
    workers: JobWorkers,
    *,
    is_counted: bool,
    memory_share: float,
) -> messages.RunAttempt:
    settings, placed, design, nodes = job.settings, plan.placed, plan.design, plan.nodes
    facts = [workers.facts[node] for node in nodes]
    threads = min(settings.threads or MAX_THREADS, max(fact.threads for fact in facts))
    if workers.reservation.demand.is_small and not workers.reservation.is_alone:
        threads = 1  # It then does not wait for the threads that the other jobs share.
    memory_bytes = int(memory_share * min(fact.memory_bytes for fact in facts))
    rounds, window = plan_rounds(
        operation,
        design,
        placed.division,
        Budget(memory_bytes, threads, operation.codec.library_bytes),
        plan.profile,
        pipelined=settings.schedule == "pipelined",
        sends_padding=plan.transport.sends_padding,
        compress=plan.compress,
    )
    return messages.RunAttempt(
        attempt=attempt,
        job=job,
        design=placed.spec,
        tables=None if plan.is_as_built else tables.pack(design),
        nodes=nodes,
        file_sizes=np.diff(placed.division.cuts).tolist(),
        rounds=rounds,
        window=window,
        transport=plan.transport.name,
        most_threads=threads,
        memory_share=memory_share,
        coding=plan.coding,
        compress=plan.compress,
        compress_parts=plan.sending.compress,
        is_counted=is_counted,
        hashes_files=bool(placed.folders) or int(design.holds.sum()) > design.files,
        zones=workers.hosts.labels_of([MASTER, *nodes]).zones if workers.labels.zones else None,
        multicast=new_multicast_session(workers, plan.sending)
        if plan.transport.needs_ip_multicast
        else None,
    )


def order_repeat(
    attempt: str,
    first: messages.RunAttempt,
    design: Design,
    nodes: list[int],
    plan: Plan,
    workers: JobWorkers,
) -> messages.RunAttempt:
    """The same attempt once more, by a design in which the nodes have other numbers."""
    return msgspec.structs.replace(
        first,
        attempt=attempt,
        tables=tables.pack(design),
        nodes=nodes,
        is_repeat=True,
        hashes_files=False,
        zones=first.zones and workers.hosts.labels_of([MASTER, *nodes]).zones,
        multicast=first.multicast and new_multicast_session(workers, plan.sending),
    )
