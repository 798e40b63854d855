"""What the workers are told to do in an attempt."""

import secrets

import numpy as np

from cdcnet.base.limits import MAX_THREADS
from cdcnet.daemon.master.jobs.staging import Plan
from cdcnet.daemon.master.jobs.workers import JobWorkers
from cdcnet.net.hosts import MASTER
from cdcnet.operations.base import Operation
from cdcnet.planner.budget import Budget
from cdcnet.planner.long_records import LongRecordMemory
from cdcnet.proto import messages
from cdcnet.proto.datagrams import KEY_BYTES
from cdcnet.schemes import tables
from cdcnet.specs.settings import Settings

_MAX_DATAGRAM_MTU = 9000
_EXPANSION_MARGIN = 1.05


def _multicast(settings: Settings, facts: list[messages.Opened]) -> messages.Multicast:
    mtu = min(_MAX_DATAGRAM_MTU, *(fact.mtu for fact in facts))
    key = secrets.token_bytes(KEY_BYTES)
    return messages.Multicast(key, mtu, settings.multicast_ttl, settings.multicast_rate)


def order_attempt(
    attempt: str, request: messages.Submit, job: Operation, plan: Plan, workers: JobWorkers
) -> messages.RunAttempt:
    settings, output, placed, design = request.settings, request.output, plan.placed, plan.design
    survivors: list[int] = placed.survivors(workers).tolist()
    nodes = [placed.nodes[worker] for worker in survivors]
    facts = [workers.facts[node] for node in nodes]
    threads = min(settings.threads or MAX_THREADS, max(fact.threads for fact in facts))
    budget = Budget(min(fact.memory_bytes for fact in facts), threads, job.format.library_bytes)
    data = plan.data
    if data.most_expansion and job.maps_in_threads:  # a user's job is sampled in one place only
        expansion = _EXPANSION_MARGIN * data.most_expansion
    else:
        expansion = max(data.expansion, job.expansion(int(placed.cuts[-1])))
    sizes = (np.diff(placed.cuts) * expansion).astype(np.int64)
    record_bytes = data.record_bytes * expansion / data.expansion
    pipelined, pads = settings.schedule == "pipelined", plan.transport.sends_padding
    rounds, window = budget.rounds(design, sizes, record_bytes, pipelined, pads)
    long_records = LongRecordMemory(
        design, sizes, placed.long_records, job.format.expansion, plan.compress
    )
    window = long_records.window(budget, window)
    return messages.RunAttempt(
        attempt=attempt,
        job=request.job,
        design=placed.spec,
        tables=None if plan.is_as_built else tables.pack(design),
        nodes=nodes,
        zones=workers.hosts.labels_of([MASTER, *nodes]).zones if workers.labels.zones else None,
        cuts=placed.cuts.astype("<i8").tobytes(),
        source=placed.source,
        rounds=rounds,
        window=window,
        coding=plan.coding,
        compress=plan.compress,
        transport=plan.transport.name,
        schedule=settings.schedule,
        multicast=_multicast(settings, facts) if plan.transport.needs_ip_multicast else None,
        keep_output=output is not None,
        staging=output if isinstance(output, messages.ToFiles) else None,
        most_threads=threads,
    )
