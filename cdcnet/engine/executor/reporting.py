"""A job's report, from the attempt that succeeded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

import msgspec

from cdcnet.base.units import show_size
from cdcnet.coding.schemes.model import Design
from cdcnet.coding.schemes.scheme import Figures
from cdcnet.model.report import Load, NetworkBytes, Report, Seconds, Stage
from cdcnet.proto import messages

_NOTABLE_SKEW = 1.5
_LEAST_NOTABLE_RECORDS = 300  # A small part may be so much too large by chance.


@dataclass(frozen=True)
class Success:
    order: messages.RunAttempt
    design: Design
    figures: Figures
    outcomes: Sequence[messages.Outcome]
    seed: int | None
    timed_stages: Mapping[Stage, float]  # These seconds are by the clock of whoever led the job.
    weights: Sequence[int] | None = None  # They are given if the workers differ.
    hub_bytes: Sequence[int] = ()  # The master passed on so many to each worker.


@dataclass(frozen=True)
class History:
    """What happened around that attempt."""

    job: str
    input_bytes: int
    seconds: Seconds  # It has all but those of the attempt's stages.
    attempts: int = 1
    lost_workers: Sequence[int] = ()
    slow_workers: Sequence[int] = ()
    notes: Sequence[str] = ()
    network_bytes: NetworkBytes = field(default_factory=NetworkBytes)


def _stage_seconds(success: Success) -> dict[str, float]:
    seconds: dict[str, float] = dict(success.timed_stages.items())
    if success.order.job.settings.schedule == "pipelined":
        for stage in success.outcomes[0].seconds:
            seconds[stage] = max(outcome.seconds[stage] for outcome in success.outcomes)
    return seconds


def _cross_zone_bytes(success: Success) -> int:
    if not success.order.zones:
        return 0
    masters, *zones = success.order.zones
    copies = (size for size, zone in zip(success.hub_bytes, zones, strict=True) if zone != masters)
    return sum(outcome.cross_zone_bytes for outcome in success.outcomes) + sum(copies)


def _skew_notes(success: Success) -> list[str]:
    """A key is never divided, so one that is very common makes its part large."""
    counted = [pair for outcome in success.outcomes for pair in outcome.part_records]
    if not (counted and (partitioner := success.order.job.partitioner)):
        return []
    parts = partitioner.parts
    (part, most), total = max(counted, key=itemgetter(1)), sum(count for _, count in counted)
    if most < _NOTABLE_SKEW * total / parts + _LEAST_NOTABLE_RECORDS:
        return []
    spilled = sum(outcome.spilled_bytes for outcome in success.outcomes)
    return [
        f"part {part} has {most / total:.0%} of the records, {most * parts / total:.3g} times its "
        f"share, as it has a hot key{' or the missing ones' * (part == 0)}"
        + (f"; {show_size(spilled)} spilled to disk" if spilled else "")
    ]


def write_report(success: Success, history: History) -> Report:
    order, outcomes, figures = success.order, success.outcomes, success.figures
    partition_bytes = [outcome.reduced.size for outcome in outcomes]
    payload_bytes = sum(outcome.payload_bytes for outcome in outcomes)
    plain_bytes = sum(outcome.plain_bytes for outcome in outcomes)
    received_bytes = sum(outcome.received_bytes for outcome in outcomes)
    random_key_bytes = sum(outcome.random_key_bytes for outcome in outcomes)
    shrinking = received_bytes / plain_bytes if plain_bytes else 1.0
    is_compressed = order.compress and plain_bytes
    weights = success.weights or [1] * len(outcomes)
    return Report(
        job=history.job,
        id=history.job,
        network_bytes=history.network_bytes,
        scheme=order.design.scheme,
        r=order.design.r,
        workers=len(outcomes),
        transport=order.transport,
        schedule=order.job.settings.schedule,
        coding=order.coding,
        records=sum(outcome.reduced.records for outcome in outcomes),
        bytes=history.input_bytes,
        load=Load(
            theory=float(figures.load if order.coding else figures.plain_load),
            measured=payload_bytes * shrinking / max(sum(partition_bytes), 1),
            uncoded=1 - sum(weight**2 for weight in weights) / sum(weights) ** 2,
        ),
        wire_bytes=sum(outcome.wire_bytes for outcome in outcomes),
        plain_bytes=plain_bytes,
        compression=(received_bytes - random_key_bytes) / plain_bytes if is_compressed else 1.0,
        random_key_bytes=random_key_bytes,
        hub_bytes=sum(success.hub_bytes),
        cross_zone_bytes=_cross_zone_bytes(success),
        survives=int(success.design.holds.sum(axis=1).min()) - 1,
        seed=success.seed,
        duplicates=sum(outcome.dropped_records for outcome in outcomes),
        printed=[line for outcome in outcomes for line in outcome.printed],
        slow_workers=list(history.slow_workers),
        partition_bytes=partition_bytes,
        seconds=msgspec.structs.replace(history.seconds, **_stage_seconds(success)),
        rounds=len(order.rounds),
        attempts=history.attempts,
        repairs=sum(outcome.repairs for outcome in outcomes),
        spilled_bytes=sum(outcome.spilled_bytes for outcome in outcomes),
        verified=True,
        lost_workers=list(history.lost_workers),
        notes=[*history.notes, *_skew_notes(success)],
    )
