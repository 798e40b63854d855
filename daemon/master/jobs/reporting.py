"""A job's report, from the attempt that succeeded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec

from cdcnet import schemes
from cdcnet.daemon.master.jobs.staging import Plan
from cdcnet.proto import messages
from cdcnet.schemes.scheme import counted_figures
from cdcnet.specs.report import Load, Report, Seconds, Stage


@dataclass(frozen=True)
class Success:
    plan: Plan
    order: messages.RunAttempt
    outcomes: Sequence[messages.Outcome]
    between_barriers: Mapping[Stage, float]  # seconds, by the master's clock
    hub_bytes: Sequence[int]  # to each worker


@dataclass(frozen=True)
class History:
    """What happened around that attempt."""

    job: str
    input_bytes: int
    attempts: int
    seconds: Seconds  # all but those of the attempt's stages
    lost_workers: list[int]
    slow_workers: list[int]
    notes: list[str]


def _stage_seconds(success: Success) -> dict[str, float]:
    seconds: dict[str, float] = dict(success.between_barriers.items())
    if success.order.schedule == "pipelined":
        for stage in success.outcomes[0].seconds:
            seconds[stage] = max(outcome.seconds[stage] for outcome in success.outcomes)
    return seconds


def _cross_zone_bytes(success: Success) -> int:
    masters, *zones = success.order.zones or [0] * (len(success.outcomes) + 1)
    copies = (size for size, zone in zip(success.hub_bytes, zones, strict=True) if zone != masters)
    return sum(outcome.cross_zone_bytes for outcome in success.outcomes) + sum(copies)


def write_report(success: Success, history: History) -> Report:
    plan, order, outcomes = success.plan, success.order, success.outcomes
    figures = schemes.figures(order.design) if plan.is_as_built else counted_figures(plan.design)
    partition_bytes = [outcome.reduced.size for outcome in outcomes]
    payload_bytes = sum(outcome.payload_bytes for outcome in outcomes)
    plain_bytes = sum(outcome.plain_bytes for outcome in outcomes)
    received_bytes = sum(outcome.received_bytes for outcome in outcomes)
    compression = received_bytes / plain_bytes if plain_bytes else 1.0
    weights = plan.labels.weights or [1] * len(outcomes)
    return Report(
        job=history.job,
        scheme=order.design.scheme,
        r=order.design.r,
        workers=len(outcomes),
        transport=order.transport,
        schedule=order.schedule,
        coding=order.coding,
        records=sum(outcome.reduced.records for outcome in outcomes),
        bytes=history.input_bytes,
        load=Load(
            theory=float(figures.load if order.coding else figures.plain_load),
            measured=payload_bytes * compression / max(sum(partition_bytes), 1),
            uncoded=1 - sum(weight**2 for weight in weights) / sum(weights) ** 2,
        ),
        wire_bytes=sum(outcome.wire_bytes for outcome in outcomes),
        plain_bytes=plain_bytes,
        compression=compression,
        hub_bytes=sum(success.hub_bytes),
        cross_zone_bytes=_cross_zone_bytes(success),
        survives=int(plan.design.holds.sum(axis=1).min()) - 1,
        seed=order.job.seed,
        duplicates=sum(outcome.duplicates for outcome in outcomes),
        printed=[line for outcome in outcomes for line in outcome.printed],
        slow_workers=history.slow_workers,
        partition_bytes=partition_bytes,
        seconds=msgspec.structs.replace(history.seconds, **_stage_seconds(success)),
        rounds=len(order.rounds),
        attempts=history.attempts,
        repairs=sum(outcome.repairs for outcome in outcomes),
        spilled_bytes=sum(outcome.spilled_bytes for outcome in outcomes),
        verified=True,
        lost_workers=history.lost_workers,
        notes=history.notes,
    )
